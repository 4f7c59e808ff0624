// Lists, for the Fock states of k photons, the states of k - 1 photons that they come from.
//
// States are in descending lexicographic order of their occupations. Those that differ only in the
// highest mode that holds a photon are consecutive, and so are their parents. So no index is
// stored: a depth-first search over the occupied modes yields whole runs of states. It knows
// nothing of the numbers that the states carry.
#pragma once

// The states q + e_j, for one state q of k - 1 photons and each j from q's highest occupied mode
// on. Their parents are q itself, through mode j, and one state for each mode that q occupies.
struct FockRun {
  size_t first;   // the index of the first state
  int mode;       // the first j
  size_t common;  // the index of q
  // The modes that q occupies. The last is `mode`, so the first state has q among these parents.
  int occupied;
  const int* modes;
  const ptrdiff_t* shifts;  // a state's index plus this is its parent's, through that mode
  // The product of factors[s] over the occupations s: of the first state, and of the others.
  double first_weight, weight;
};

template <class Visit>
class FockRuns {
 public:
  // If there is an array `raised`, (modes,), that starts with 0, then during each visit raised[i] is
  // how far one more photon in mode i moves each state of the run, for i up to the run's mode.
  FockRuns(const FockLayer& layer, size_t first, size_t last, const Visit& visit,
           size_t* raised = nullptr)
      : layer_(layer), first_(first), last_(last), visit_(visit), raised_(raised) {}

  // Calls visit(run) for each run that starts in [first, last), in order.
  void walk() {
    if (layer_.photons > 1) return walk(layer_.photons, 0, 0, 0, 0, layer_.weight);
    const double weight = layer_.weight * layer_.factors[1];
    if (first_ == 0) visit_(FockRun{0, 0, 0, 0, modes_, shifts_, weight, weight});
  }

 private:
  // Visits the states that have k >= 2 photons from `mode` on, and share their lower modes, of
  // which `occupied` hold photons. They start at index `state`, and those with k - 1 at `parent`.
  __attribute__((noinline)) void walk(int k, int mode, size_t state, size_t parent, int occupied,
                                      double weight) {
    const int m = layer_.modes;
    const double* factors = layer_.factors;
    const double first_weight = weight * factors[k];
    const double other_weight = weight * factors[k - 1] * factors[1];
    for (; mode < m && state < last_; ++mode) {
      // These are the states in which `mode` is the next that is occupied.
      const size_t count = layer_.size(k - 1, mode);
      if (raised_ && mode) raised_[mode] = raised_[mode - 1] + layer_.size(k, mode);
      if (state + count > first_) {
        modes_[occupied] = mode, shifts_[occupied] = ptrdiff_t(parent - state);
        if (state >= first_)
          visit_(FockRun{state, mode, parent, occupied + 1, modes_, shifts_, first_weight,
                         other_weight});
        size_t inner = state + (m - mode), inner_parent = parent + 1;
        for (int rest = 2; rest < k && mode + 1 < m; ++rest) {
          walk(rest, mode + 1, inner, inner_parent, occupied + 1, weight * factors[k - rest]);
          inner += layer_.size(rest, mode + 1), inner_parent += layer_.size(rest - 1, mode + 1);
        }
      }
      state += count, parent += layer_.size(k - 2, mode);
    }
  }

  const FockLayer layer_;
  const size_t first_, last_;
  const Visit visit_;
  size_t* const raised_;
  int modes_[kMaxFockPhotons];
  ptrdiff_t shifts_[kMaxFockPhotons];
};
