"""How many shots a batch may have, given their plans and the allocations that have failed."""

from __future__ import annotations

from .._engines.base import LoadedMatrix
from .._sums.plan import ShotPlan

# The most shots in a batch, by their photons and by whether they are `ConsecutiveShots`.
KnownLimits = dict[tuple[int, bool], int]


class BatchLimit:
    """The most shots in a batch whose shots may have several plans.

    Args:
        loaded: the matrix that starts the batches.
        known: the limits found so far for that matrix. New and lowered ones are written to it.
        shares: each plan, with the fraction of the shots that have it.
        consecutive: whether the shots are `ConsecutiveShots`.
    """

    def __init__(
        self,
        loaded: LoadedMatrix,
        known: KnownLimits,
        shares: list[tuple[ShotPlan, float]],
        consecutive: bool,
    ) -> None:
        self._known = known
        self._shares = [((plan.photons, consecutive), share) for plan, share in shares]
        for plan, _ in shares:
            if (plan.photons, consecutive) not in known:
                known[plan.photons, consecutive] = loaded.most_shots(plan, consecutive)

    @property
    def shots(self) -> int:
        """The limit. Each shot takes the part of a batch that it would take among its equals."""
        return round(1 / sum(share / self._known[kind] for kind, share in self._shares))

    def lower_to(self, shots: int) -> None:
        """Lowers the limit to about `shots`, for later batches of any of these plans too."""
        before = self.shots
        for kind in dict(self._shares):
            self._known[kind] = -(-self._known[kind] * shots // before)
