"""Algorithm B of Clifford and Clifford (2017), for a batch of shots on any engine."""

from ._engines.base import Batch
from ._progress import Stages
from ._types import Floats, Ints


def algorithm_b(batch: Batch, photons: int, stages: Stages) -> tuple[Ints, Floats]:
    """Runs a batch of shots through all their stages.

    The comments give the lines of the paper's listing. Its first draw needs no case of its own:
    at k = 1 the only minor is the permanent of an empty matrix, 1.

    Args:
        batch: the shots, each with its columns of A and its uniforms, and r empty.
        photons: the paper's n.
        stages: hears how far each stage has come.

    Returns:
        The paper's z, (shots, n), and q(z), (shots,), which the last stage gives for free.
    """
    batch.permute()  # A <- Permute(A)
    done = batch.fuse(photons)  # an engine may run the smallest stages in one call
    for k in range(done + 1, photons + 1):
        minors = batch.minors(k, stages.tick(k))  # {Per B_k,l : l in [k]}, by Lemma 2
        batch.draw(k, minors)  # w_i <- |sum_l a_il Per B_k,l|^2; r <- (r, Sample(w))
    return batch.result()  # z <- IncSort(r)
