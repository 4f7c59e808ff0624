"""Multiplies out a sequence of two-mode gates, and pulls a gradient back to each gate.

kernels/cpu/gate_bindings.cpp takes the same steps, and is used whenever it was built.
Both functions take

- `pairs`: (G, 2), int32, the two modes of each gate, in the order in which the light meets them;
- `gates`: (2, 2, B, G), the gates of B circuits. They need not be unitary.
"""

from __future__ import annotations

import numpy as np

from .._base import native
from .._base.types import Complexes, Ints
from .._model.stack import blocks_of

# The most that a gate of one circuit takes in a pullback, with the amplitudes that entered it.
BYTES_PER_GATE = 600


def multiply_gates(pairs: Ints, gates: Complexes, products: Complexes) -> None:
    """Writes the matrix of each circuit to `products`, (B, m, m)."""
    if native.module is not None:
        native.module.multiply_gates(pairs, gates, products)
        return
    products[:] = np.eye(products.shape[-1])
    for layer in _layers(pairs):
        _apply(products, pairs[layer], gates[..., layer])


def pull_back_to_gates(pairs: Ints, gates: Complexes, cotangents: Complexes) -> Complexes:
    """Returns the gradient of each gate's entries, given that of each matrix, (B, m, m).

    The light of each input goes through the circuit by itself, so an input whose column of the
    cotangent is 0 costs nothing. The amplitudes that enter each gate are stored, since undoing a
    lossy gate would magnify their errors.
    """
    gradients = np.zeros_like(gates)
    inputs = np.flatnonzero(cotangents.any(axis=(0, 1))).astype(np.int32)
    if native.module is not None:
        native.module.pull_back_to_gates(pairs, gates, cotangents, inputs, gradients)
        return gradients
    layers, adjoints = _layers(pairs), gates.conj().swapaxes(0, 1)
    for block in blocks_of(len(inputs), gates.size // 2, wanted=4):
        back = cotangents[..., inputs[block]]
        light = np.zeros_like(back)
        light[:, inputs[block], range(back.shape[-1])] = 1
        entered = [_apply(light, pairs[layer], gates[..., layer]) for layer in layers]
        for layer in reversed(layers):
            left = _apply(back, pairs[layer], adjoints[..., layer])
            gradients[..., layer] += np.einsum("ibgc,jbgc->ijbg", left, entered.pop().conj())
    return gradients


def _layers(pairs: Ints) -> list[slice]:
    """Cuts the gates into stretches in which no two share a mode."""
    starts, used = [0], set[int]()
    for index, pair in enumerate(pairs.tolist()):
        if not used.isdisjoint(pair):
            starts.append(index)
            used.clear()
        used.update(pair)
    return list(map(slice, starts, [*starts[1:], len(pairs)]))


def _apply(matrices: Complexes, pairs: Ints, gates: Complexes) -> Complexes:
    """Applies one layer to (B, m, c) in place, and returns the rows that entered, (2, B, G, c)."""
    rows = matrices[:, pairs.T].swapaxes(0, 1)
    for modes, (upper, lower) in zip(pairs.T, gates[..., None], strict=True):
        matrices[:, modes] = upper * rows[0] + lower * rows[1]
    return rows
