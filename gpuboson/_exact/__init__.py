"""What can be computed exactly, without sampling: probabilities, distributions and moments.

The public functions are in probability.py, amplitude.py, outcome_table.py, distribution.py,
binned.py, moments.py, parities.py and permanents.py. They use four families of methods, and choose
among them by their work:

- identical.py: single outcomes of identical photons, from permanents of submatrices.
- fock_distribution.py: the full distribution of a small device, built one photon at a time.
- generating.py: the generating function of the whole model. pattern.py gets one outcome from its
  values, grid.py the distribution over some bins, click_moments.py the moments of clicks, and
  parity_sums.py the parities.
- low_rank.py: that function for a few modes, in polynomial time. few_modes.py gets their
  distribution from it, and phase_space.py the values for click_moments.py.

A `Superposition` has methods of its own: superposed_outcomes.py for single outcomes,
superposed_table.py for the full distribution, and superposed_moments.py for the moments.

Sources with ``photon_numbers`` have methods of their own, which multiphoton.py lists.

A stack of matrices takes the same methods, a block of it at a time. stacks.py goes through the
blocks, and stack_reports.py chooses the method for a stack's probabilities.

Throughout this package:

- q is the probability of an outcome, and c is the number of occupied input columns.
- A *classical* probability is the one that distinguishable photons would have. Its sum has no
  negative term, so it is the scale against which the rounding error of other sums is judged.
- Photons *arrive* at a detector, which then *reports* a count. Photons *merge* if they hit the same
  pixel, and so are reported as one.
"""
