"""Full distributions, built one photon at a time (SLOS: Heurtel et al., arXiv:2206.10549).

A state of k photons is a polynomial of degree k in the modes' creation operators. Adding a photon
multiplies it by a linear form, whose coefficients are the photon's column of the matrix. For
distinguishable photons, the same product of real numbers gives the probabilities.

The *layer* of k photons lists their Fock states in descending lexicographic order of the
occupations. A state's index does not depend on its photons in mode 0. So each layer is the start of
the next, and if mode 0 stands for the photons that are missing, a layer lists the states of *up to*
k photons in the other modes, fewest photons first.

Gradients come from the same steps, transposed and in reverse order. The *cotangent* of an array is
the derivative, by its entries, of the real number whose gradient is wanted.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._base.types import Complexes, Floats, Indices, Ints, ProgressCallback

# Tables of up to this many entries are cached. Both caches together hold at most 32 MB.
_MOST_CACHED_ENTRIES = 2**18

Table = TypeVar("Table")


def layer_size(modes: int, photons: int) -> int:
    """Returns the number of Fock states of exactly this many photons."""
    return math.comb(modes + photons - 1, photons)


def _cached_if_small(make: Callable[[int, int], Table]) -> Callable[[int, int], Table]:
    cached = functools.lru_cache(maxsize=12)(make)

    @functools.wraps(make)
    def table(modes: int, photons: int) -> Table:
        is_small = modes * layer_size(modes, photons) <= _MOST_CACHED_ENTRIES
        return (cached if is_small else make)(modes, photons)

    return table


def list_occupations(modes: int, photons: int, dtype: type[np.signedinteger]) -> NDArray[Any]:
    """Returns (states, modes): the occupations of a layer's states, in a new array."""
    occupations = np.zeros((layer_size(modes, photons), modes), dtype)
    # The states whose lowest occupied mode is i are the last ones of the layer before, which leave
    # the modes below i empty, with one more photon in i. For i = 0 they are already in place.
    for k in range(photons):
        end = size = layer_size(modes, k)
        for i in range(1, modes):
            count = layer_size(modes - i, k)
            occupations[end : end + count] = occupations[size - count : size]
            occupations[end : end + count, i] += 1
            end += count
        occupations[:size, 0] += 1
    return occupations


@_cached_if_small
def occupations_by_mode(modes: int, photons: int) -> NDArray[np.int16]:
    """Returns (modes, states), read-only: the occupations of a layer's states."""
    occupations = np.ascontiguousarray(list_occupations(modes, photons, np.int16).T)
    occupations.setflags(write=False)
    return occupations


def indices_of(occupations: NDArray[Any]) -> Indices:
    """Returns the index in its layer of each column of `occupations`, (modes, count).

    For each j, it counts the states that agree with it below mode j, and have more photons in j.
    """
    indices = np.zeros(occupations.shape[1], np.intp)
    above = np.zeros_like(indices)  # the photons above mode j
    fewer = np.arange(int(occupations.sum(axis=0).max(initial=0)) + 1)
    for row in occupations[:0:-1]:
        above += row
        indices += fewer[above]  # the ways to put fewer photons than that above mode j
        fewer = fewer.cumsum()
    return indices


@_cached_if_small
def raised_indices(modes: int, photons: int) -> Indices:
    """Returns (modes, states), read-only: each state's index once a photon is added to a mode."""
    occupations = occupations_by_mode(modes, photons)
    raised = np.empty(occupations.shape, np.intp)
    raised[0] = np.arange(occupations.shape[1])
    above = np.zeros_like(raised[0])
    exactly = np.ones(photons + 1, np.intp)  # the ways to put each number of photons in those modes
    for mode in range(modes - 1, 0, -1):
        above += occupations[mode]
        raised[mode] = exactly[above]  # how far the photon moves the state, beyond mode - 1
        exactly = exactly.cumsum()
    np.cumsum(raised, axis=0, out=raised)
    raised.setflags(write=False)
    return raised


class Creation(NamedTuple):
    """How the photons of one input are added, and how the coefficients then become amplitudes.

    The amplitude of the occupations s is its coefficient times weight * prod_i factors[s_i].

    Attributes:
        columns: (n,), each photon's column, in the order in which they are added.
        scales: (n,), what each photon's column is multiplied by, so that nothing underflows. They
            are powers of two, and so spoil no exact cancellation.
        factors: (n + 1,), sqrt(s!) / g^s, where g is a power of two that keeps them in range.
        weight: undoes the scales and g, and divides by sqrt(mu) of the input.
    """

    columns: Ints
    scales: Floats
    factors: Floats
    weight: float


@functools.lru_cache(maxsize=256)
def plan_creation(counts: tuple[int, ...]) -> Creation:
    """Returns the `Creation` of an input that has these photons in its columns."""
    # The photons of different columns are interleaved evenly. Adding one whole column after another
    # would amplify rounding errors by up to the square root of a multinomial coefficient.
    order = sorted(((i + 0.5) / t, j, i + 1) for j, t in enumerate(counts) for i in range(t))
    n = len(order)
    # With these scales, a coefficient is about its amplitude times the square root of its state's
    # multinomial coefficient.
    exponents, log_scale = [0], 0.0
    for k, (_, _, in_column) in enumerate(order, 1):
        log_scale += math.log2(k / in_column) / 2
        exponents.append(round(log_scale))
    log_g = round(math.log2(max(1, n / math.e)) / 2)
    mu = math.prod(map(math.factorial, counts))
    creation = Creation(
        np.array([column for _, column, _ in order], np.int32),
        np.ldexp(1.0, np.diff(exponents)),
        np.array([_scaled_root(math.factorial(s), -s * log_g) for s in range(n + 1)]),
        1 / _scaled_root(mu, exponents[-1] - n * log_g),
    )
    for shared in creation[:3]:
        shared.setflags(write=False)
    return creation


def _scaled_root(number: int, exponent: int) -> float:
    """Returns sqrt(number) 2^exponent, for a number that may be too large for a float."""
    half = number.bit_length() // 2
    return math.ldexp(math.sqrt(number / 4**half), half + exponent)


def multiply(polynomials: NDArray[Any], forms: NDArray[Any], raised: Indices) -> NDArray[Any]:
    """Returns the coefficients of each polynomial times its linear form.

    Args:
        polynomials: (states, ...), over one layer.
        forms: (modes, ...).
        raised: the `raised_indices` of that layer, or of a later one.
    """
    places = raised[:, : len(polynomials)]
    product = np.zeros((places[-1, -1] + 1, *polynomials.shape[1:]), polynomials.dtype)
    for of_mode, coefficient in zip(places, forms, strict=True):
        product[of_mode] += coefficient * polynomials
    return product


def cotangent_of_polynomials(
    cotangents: NDArray[Any], forms: NDArray[Any], raised: Indices
) -> NDArray[Any]:
    """Transposes `multiply` in its polynomials. `raised` must be that of their own layer."""
    total = np.zeros((raised.shape[1], *cotangents.shape[1:]), cotangents.dtype)
    for of_mode, coefficient in zip(raised, forms, strict=True):
        total += coefficient * cotangents[of_mode]
    return total


def cotangent_of_forms(
    cotangents: NDArray[Any], polynomials: NDArray[Any], raised: Indices
) -> NDArray[Any]:
    """Transposes `multiply` in its forms, and returns (modes, ...)."""
    places = raised[:, : len(polynomials)]
    return np.array([(cotangents[of_mode] * polynomials).sum(axis=0) for of_mode in places])


def interfere(
    stack: Complexes, creation: Creation, block_entries: int, on_progress: ProgressCallback
) -> Floats:
    """Does `HostEngine.interfere` in NumPy, on blocks of about `block_entries` amplitudes."""
    count, modes, _ = stack.shape
    n = len(creation.columns)
    raised = raised_indices(modes, n - 1)
    weights = amplitude_factors(modes, creation.factors, creation.weight)
    probabilities = np.empty((count, len(weights)))
    step = max(1, block_entries // len(weights))
    for first in range(0, count, step):
        forms = stack_last(stack[first : first + step, :, creation.columns] * creation.scales)
        state = np.ones((1, *forms.shape[2:]), np.complex128)
        for photon in range(n):
            state = multiply(state, forms[:, photon], raised)
            on_progress((first + min(step, count - first) * len(state) / len(weights)) / count)
        amplitudes = state.T * weights
        probabilities[first : first + step] = amplitudes.real**2 + amplitudes.imag**2
    return probabilities


def interfere_backwards(
    stack: Complexes,
    creation: Creation,
    cotangents: Floats,
    probabilities: Floats | None,
    block_entries: int,
    on_progress: ProgressCallback,
) -> Complexes:
    """Does `HostEngine.interfere_backwards` in NumPy, on blocks as `interfere` does."""
    count, modes, _ = stack.shape
    n = len(creation.columns)
    raised = raised_indices(modes, n - 1)
    weights = amplitude_factors(modes, creation.factors, creation.weight)
    gradients = np.zeros(stack.shape, np.complex128)
    step = max(1, block_entries // len(weights))
    for first in range(0, count, step):
        part = slice(first, first + step)
        forms = stack_last(stack[part, :, creation.columns] * creation.scales)
        states = [np.ones((1, *forms.shape[2:]), np.complex128)]
        for photon in range(n):
            states.append(multiply(states[-1], forms[:, photon], raised))
        amplitudes = states.pop().T * weights
        if probabilities is not None:
            probabilities[part] = amplitudes.real**2 + amplitudes.imag**2
        # The coefficients are polynomials in the entries, so the conjugate of the gradient goes
        # through the plain transposes.
        cotangent = stack_last(2 * cotangents[part] * amplitudes.conj() * weights)
        for photon in reversed(range(n)):
            state = states.pop()
            of_form = cotangent_of_forms(cotangent, state, raised).T.conj()
            gradients[part, :, creation.columns[photon]] += creation.scales[photon] * of_form
            cotangent = cotangent_of_polynomials(
                cotangent, forms[:, photon], raised[:, : len(state)]
            )
        on_progress(min(first + step, count) / count)
    return gradients


def amplitude_factors(modes: int, factors: Floats, weight: float = 1.0) -> Floats:
    """Returns (states,): what turns the last layer's coefficients into amplitudes.

    `factors` and `weight` are those of a `Creation`.
    """
    n = len(factors) - 1
    weights = np.full(layer_size(modes, n), weight)
    for of_mode in occupations_by_mode(modes, n):
        weights *= factors[of_mode]
    return weights


def stack_last(stack: NDArray[Any]) -> NDArray[Any]:
    """Moves the first axis to the end, or drops it if it has length 1. Indexing is fastest so."""
    return stack[0] if len(stack) == 1 else np.ascontiguousarray(np.moveaxis(stack, 0, -1))
