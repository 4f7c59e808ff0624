"""Real GPUs as their data sheets describe them, which turn counted instructions into bounds."""

from typing import NamedTuple


class RealCard(NamedTuple):
    """A GPU at its boost clock."""

    name: str
    architecture: int
    processors: int
    hertz: float
    double_lanes: int  # results in double, per clock cycle and multiprocessor
    link_bytes: float  # per second, over PCI Express

    def seconds(self, total: float, double: float, downloaded: float = 0) -> float:
        """Returns the least time for `total` warp instructions, of which `double` are FP64.

        A multiprocessor issues four warp instructions per cycle.
        """
        clocks = max(total / 4, double * 32 / self.double_lanes)
        return max(clocks / self.processors / self.hertz, downloaded / self.link_bytes)


CARDS = [
    RealCard("A100", 80, 108, 1.41e9, 32, 32e9),
    RealCard("H100 SXM", 90, 132, 1.98e9, 64, 64e9),
    RealCard("RTX 4090", 89, 128, 2.52e9, 2, 32e9),
]
H100_PCIE = RealCard("H100 PCIe", 90, 114, 1.755e9, 64, 64e9)
