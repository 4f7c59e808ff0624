"""Two modes of a device with identical photons, in integer arithmetic and without gpuboson.

The binomial moments E[C(s_0, a) C(s_1, b)] are a! b! times the coefficient of
x_0^a x_1^b y_0^a y_1^b in prod_j (1 + (u_j . x)(conj(u_j) . y)). The alternating sums that turn
them into probabilities cancel, so all numbers have hundreds of bits after the point.
"""

import math

import numpy as np


def exact_distribution(rows, state):
    """Entry [s_0, s_1] is the probability of those photons in the two `rows`, rounded once."""
    n = int(sum(state))
    bits = 200 + 12 * n
    polynomial = [np.array([[[1 << bits]], [[0]]], object)]  # [degree][part, power of x_0, of y_0]
    for column, count in zip(np.transpose(rows), state, strict=True):
        parts = [(round(u.real * 2**80), round(u.imag * 2**80)) for u in column.astype(complex)]
        grown = [c.copy() for c in polynomial]
        grown += [
            np.zeros((2, d + 1, d + 1), object) for d in range(len(grown), len(grown) + count)
        ]
        for degree, term in enumerate(polynomial):
            for k in range(1, count + 1):  # t identical photons give sum_k C(t, k) q^k / k!
                term = _times_linear(term, parts, 1).swapaxes(1, 2)
                term = _times_linear(term, parts, -1).swapaxes(1, 2)
                term = (term >> 160) * (count - k + 1) // k**2
                grown[degree + k] += term
        polynomial = grown
    moments = np.zeros((n + 1, n + 1), object)
    for degree, (real, _) in enumerate(polynomial):
        for a in range(degree + 1):
            moments[a, degree - a] = real[a, a] * math.factorial(a) * math.factorial(degree - a)
    signs = np.array(
        [[(-1) ** (a + s) * math.comb(a, s) for a in range(n + 1)] for s in range(n + 1)], object
    )
    return (signs @ moments @ signs.T / (1 << bits)).astype(float)


def _times_linear(term, parts, sign):
    """Multiplies by u_0 x_0 + u_1 x_1, where axis 1 has the power of x_0. -1 conjugates u."""
    real, imag = term
    product = np.zeros((2, len(real) + 1, real.shape[1]), object)
    for (a, b), places in zip(parts, (slice(1, None), slice(-1)), strict=True):
        product[0, places] += a * real - sign * b * imag
        product[1, places] += a * imag + sign * b * real
    return product
