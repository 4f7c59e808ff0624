"""Stands in for the kernels, so that the clock can time sums that are too long to interpret.

Set `driver.stand_in = DryRun()`. The two kernels that add up terms are then charged for the terms
that their arguments name, and the others only for their launch. No sum is computed. But what the
host reads in order to share the work is still there: each shot's modes come from Pólya's urn, which
gives the collisions of Haar-random matrices. Arguments are found by their names in the source.
"""

import ctypes
import functools
import re
from types import SimpleNamespace

import numpy as np

from gpuboson._base import kernel_constants
from gpuboson._engines.cuda.modules import Module

from .ptx import Counts

GAP = kernel_constants.GAP
INTERPRETED = "square", "time_arithmetic", "make_uniforms"

# Floating-point instructions for each column and term. test_clock.py compares them with the
# interpreter's counts.
MINORS, PERMANENT, FORWARD_PRODUCTS = 15.0, 6.5, 5.4
MOMENTS, CHECK = 18, 4  # more for each term of a look-ahead sum, and of a permanent


@functools.cache
def parameter_names(file, kernel):
    pattern = rf"^GB_KERNEL\s+(?:__launch_bounds__\([^\n]*\))?\s*{kernel}\((.*?)\)"
    parameters = re.search(pattern, Module(file).source(), re.M | re.S)[1]
    return [part.split()[-1] for part in parameters.split(",")]


def view(address, *shape, kind=ctypes.c_int):
    return np.ctypeslib.as_array(ctypes.cast(address, ctypes.POINTER(kind)), shape)


def charge(name, instructions, busy_blocks):
    warps = round(instructions / 32)
    counts = Counts(warps, 0, warps) if "float" in name else Counts(warps, warps, 0)
    return counts, max(1, busy_blocks)


def orders_of(modes, stride):
    """Returns each shot's orders of the rows, (shots, stride), from its modes, (shots, drawn)."""
    repeats = np.zeros((len(modes), max(stride, modes.max(initial=0) + 1)), int)
    np.add.at(repeats, (np.arange(len(modes))[:, None], modes), 1)
    orders = np.sort(np.where(repeats, repeats + 1, 1000), axis=1)[:, :stride]
    orders[orders == 1000] = orders[:, 0] = 1
    return orders


class DryRun:
    """The `Driver.stand_in`. Mixed precision finds the share `uncertain` of its draws uncertain."""

    def __init__(self, uncertain=0.0):
        self._uncertain = uncertain

    def __call__(self, name, arguments, blocks):
        """Returns a launch's `Counts` and its blocks that have work, or None to interpret it."""
        if name in INTERPRETED:
            return None
        for prefix, file, kernel, stand_in in (
            ("walk_", "walk.cu", "GB_NAME", self._walk),
            ("moments_", "moments.cu", "GB_NAME", self._moments),
            ("first_stages", "first_stages.cu", name, self._first_stages),
            ("draw", "draw.cu", name, self._draw),
            ("flag_uncertain_draws", "draw.cu", name, self._flag_uncertain_draws),
            ("gather", "row_signs.cu", name, self._gather),
            ("choose_methods", "look_ahead.cu", name, self._choose_methods),
        ):
            if name.startswith(prefix):
                named = dict(zip(parameter_names(file, kernel), arguments, strict=True))
                if charged := stand_in(SimpleNamespace(**named, name=name, blocks=blocks)):
                    return charged
        return Counts(), 1

    def _walk(self, a):
        first, last = a.first_task // a.chunks, (a.first_task + a.blocks - 1) // a.chunks
        lengths = view(a.shapes, last + 1, 4, kind=ctypes.c_int64)[first:, 0]
        first_chunks = a.first_task - a.chunks * np.arange(first, last + 1)
        starts = a.start + np.maximum(first_chunks, 0) * a.chunk_terms
        stops = np.minimum(a.start + (first_chunks + a.blocks) * a.chunk_terms, a.stop)
        terms = np.maximum(np.minimum(stops, lengths) - starts, 0)
        lanes, columns = map(int, a.name.rpartition("_")[2].split("x"))
        each = lanes * columns * (MINORS if "minors" in a.name else PERMANENT)
        busy = min(a.blocks, int(np.ceil(terms / a.chunk_terms).sum()))
        return charge(a.name, float(terms.sum()) * each, busy)

    def _moments(self, a):
        members = view(a.members, a.blocks >> a.chunk_signs)
        busy = int(np.count_nonzero(members != GAP)) << a.chunk_signs
        each = a.factors * FORWARD_PRODUCTS + (MOMENTS if a.height > a.factors else CHECK)
        return charge(a.name, (busy << kernel_constants.STEP_SIGNS + a.walked) * each, busy)

    def _first_stages(self, a):
        shots = view(a.members, a.shots) if a.members else np.arange(a.shots)
        for k in range(1, a.last + 1):
            self._draw_from_urn(a, shots, k)

    def _draw(self, a):
        self._draw_from_urn(a, self._members(a)[1], a.k)

    def _draw_from_urn(self, a, shots, k):
        """Draws a new mode, or an earlier photon's. The modes stay in the order of the stages."""
        modes = self._modes(a, shots)
        balls = (self._uniforms(a, shots, k) * (a.mode_count + k - 1)).astype(int)
        earlier = modes[shots, np.maximum(balls - a.mode_count, 0)]
        modes[shots, k - 1] = np.where(balls < a.mode_count, balls, earlier)

    def _flag_uncertain_draws(self, a):
        places, shots = self._members(a)
        uncertain = view(a.uncertain, a.count)
        uncertain[:] = GAP
        chosen = self._uniforms(a, shots, a.k) * 2**20 % 1 < self._uncertain
        uncertain[places[chosen]] = shots[chosen]

    def _gather(self, a):
        places, shots = self._members(a)
        orders = orders_of(self._modes(a, shots)[shots, : a.drawn], a.stride)
        shapes = view(a.shapes, a.count, 4, kind=ctypes.c_int64)
        shapes[:] = 0
        shapes[places, 0], shapes[places, 2] = orders.prod(axis=1), (orders == 2).sum(axis=1)

    def _choose_methods(self, a):
        shots = view(a.members, a.count)
        orders = orders_of(self._modes(a, shots)[shots, : a.rows], a.rows)
        takes = orders.prod(axis=1, dtype=float) >= np.uint64(a.least_terms).view(float)
        view(a.takers, a.count)[:] = np.where(takes, shots, GAP)
        view(a.others, a.count)[:] = np.where(takes, GAP, shots)

    @staticmethod
    def _members(a):
        """Returns the places in the list that are not gaps, and the shots there."""
        members = view(a.members, a.count)
        return np.flatnonzero(members != GAP), members[members != GAP]

    @staticmethod
    def _modes(a, shots):
        return view(a.modes, shots.max(initial=0) + 1, a.n)

    @staticmethod
    def _uniforms(a, shots, k):
        shape = shots.max(initial=0) + 1, a.n, 1 + a.levels
        return view(a.uniforms, *shape, kind=ctypes.c_double)[shots, k - 1, 1]
