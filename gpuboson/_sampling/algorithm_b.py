"""Algorithm B of Clifford and Clifford (2017), for a batch of shots on any engine."""

from collections.abc import Callable

from .._base.types import Floats, Ints, ProgressCallback
from .._engines.base import Batch

# Stages this small cost less than a look at their draws.
_UNWATCHED_STAGES = 6


def algorithm_b(
    batch: Batch,
    photons: int,
    on_progress: Callable[[int], ProgressCallback],
    weed: Callable[[Batch, int], bool] | None = None,
) -> tuple[Ints, Floats]:
    """Runs a batch of shots through all their stages.

    The comments give the lines of the paper's listing. Its first draw needs no case of its own:
    at k = 1 the only minor is the permanent of an empty matrix, 1.

    Args:
        batch: the shots, each with its columns of A and its uniforms, and r empty.
        photons: the paper's n.
        on_progress: gives what hears the progress of stage k.
        weed: drops the shots that post-selection is sure to reject after k stages, and says
            whether any are left.

    Returns:
        The paper's z, (shots, n), and q(z), (shots,), which the last stage gives for free.
    """
    batch.permute()  # A <- Permute(A)
    # An engine may run the smallest stages in one call.
    done = batch.fuse(min(photons, _UNWATCHED_STAGES) if weed else photons)
    for k in range(done + 1, photons + 1):
        if weed and k > _UNWATCHED_STAGES and not weed(batch, k - 1):
            break
        with batch.stage(k):
            minors = batch.minors(k, on_progress(k))  # {Per B_k,l : l in [k]}, by Lemma 2
            batch.draw(k, minors)  # w_i <- |sum_l a_il Per B_k,l|^2; r <- (r, Sample(w))
    return batch.result()  # z <- IncSort(r)
