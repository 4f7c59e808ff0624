"""The matrices of `gpuboson.circuits`, against products of their gates."""

import numpy as np
import perceval as pcvl
import pytest

import gpuboson as gb


def product_of_gates(bins, lengths, angles, transmittances):
    matrix, remaining = np.eye(bins), iter(angles)
    for length, transmittance in zip(lengths, transmittances, strict=True):
        for i in range(bins - length):
            t, gate, loss = next(remaining), np.eye(bins), np.eye(bins)
            pair = np.ix_([i, i + length], [i, i + length])
            gate[pair] = [[np.cos(t), np.sin(t)], [-np.sin(t), np.cos(t)]]
            loss[i, i] = np.sqrt(transmittance)
            matrix = gate @ loss @ matrix
    assert next(remaining, None) is None
    return matrix


def random_angles(bins, lengths, *size):
    gates = sum(max(0, bins - length) for length in lengths)
    return np.random.default_rng(bins).uniform(-7, 7, (*size, gates))


@pytest.mark.parametrize("bins", [1, 2, 7, 20])
@pytest.mark.parametrize("lengths", [(), (1,), (1, 1), (3, 1), (1, 3, 9), (2, 5, 2)], ids=str)
def test_loops_are_the_product_of_their_gates(bins, lengths):
    angles = random_angles(bins, lengths)
    ones = np.ones(len(lengths))
    each = np.linspace(0.9, 0.5, len(lengths))
    for given, transmittances in (1, ones), (0.8, 0.8 * ones), (0, 0 * ones), (each, each):
        np.testing.assert_allclose(
            gb.circuits.loops(bins, lengths, angles, transmittance=given),
            product_of_gates(bins, lengths, angles, transmittances),
            atol=1e-14,
        )


def test_one_loop_is_a_staircase_of_percevals_splitters():
    angles = random_angles(6, [1])
    circuit = pcvl.Circuit(6)
    for i, angle in enumerate(angles):
        circuit.add(i, pcvl.BS.Ry(-2 * angle))
    np.testing.assert_allclose(
        gb.circuits.loops(6, 1, angles), np.array(circuit.compute_unitary()), atol=1e-14
    )


@pytest.mark.parametrize("size", [0, 1, 150])
def test_a_first_axis_on_the_angles_gives_a_stack(size):
    angles = random_angles(40, [1, 3], size)
    stack = gb.circuits.loops(40, [1, 3], angles, transmittance=[0.9, 0.7])
    assert stack.shape == (size, 40, 40)
    for matrix, row in zip(stack, angles, strict=True):
        np.testing.assert_allclose(
            matrix, gb.circuits.loops(40, [1, 3], row, transmittance=[0.9, 0.7]), atol=1e-15
        )


def test_a_long_train_is_unitary_and_exactly_zero_where_no_light_goes():
    matrix = gb.circuits.loops(500, [1, 3], random_angles(500, [1, 3]))
    np.testing.assert_allclose(matrix.conj().T @ matrix, np.eye(500), atol=1e-13)
    assert not np.triu(matrix, 5).any()
    assert np.diagonal(matrix, 4).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"angles": np.ones(7)}, r"shape \(7,\), but these loops need 8 angles \(5 \+ 3\)"),
        ({"angles": np.ones((8, 3))}, r"or \(B, 8\) for a stack"),
        ({"angles": np.ones((2, 2, 8))}, "need 8 angles"),
        ({"angles": 0.5}, "need 8 angles"),
        ({"angles": [[1] * 5, [1] * 3]}, "one flat list of 8 angles"),
        ({"angles": [1j] * 8}, "angles must be .* finite real numbers"),
        ({"angles": [np.nan] * 8}, "angles must be .* finite real numbers"),
        ({"angles": None}, "angles must be"),
        ({"angles": "12345678"}, "angles must be"),
        ({"angles": set(range(8))}, "angles is a set"),
        ({"bins": 0}, "bins must be a whole number, 1 or more"),
        ({"bins": 10**6}, "the limit is 100,000"),
        ({"lengths": [1, 0]}, "each of lengths must be a whole number, 1 or more"),
        ({"lengths": [1, 2.5]}, "each of lengths"),
        ({"lengths": {1, 3}}, "lengths is a set"),
        ({"lengths": None}, "each of lengths"),
        ({"transmittance": 90}, "one number from 0 to 1"),
        ({"transmittance": [0.5, -0.1]}, "one number from 0 to 1"),
        ({"transmittance": [0.5]}, "lengths names 2 loops"),
        ({"bins": 10**5, "lengths": [1], "angles": np.ones((50, 99_999))}, "of memory"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    with pytest.raises(gb.InputError, match=message):
        gb.circuits.loops(**{"bins": 6, "lengths": [1, 3], "angles": np.ones(8)} | changes)


def mesh_modes(modes, layers):
    """Returns the upper mode of each interferometer."""
    return [i for layer in range(layers) for i in range(layer % 2, modes - 1, 2)]


@pytest.mark.usefixtures("_with_and_without_cpp")
@pytest.mark.parametrize(("modes", "layers"), [(1, 1), (2, 5), (4, 0), (5, 5), (6, 3), (11, 13)])
@pytest.mark.parametrize("error", [0, 0.2])
def test_a_mesh_is_the_product_of_its_gates(modes, layers, error):
    def splitter(angle):
        return np.cos(angle) * np.eye(2) + 1j * np.sin(angle) * np.eye(2)[::-1]

    uppers = mesh_modes(modes, layers)
    theta, phi, *errors = np.random.default_rng(modes).uniform(-7, 7, (4, len(uppers)))
    errors = error * np.transpose(errors)
    expected = np.eye(modes, dtype=complex)
    for i, inner, outer, (first, second) in zip(uppers, theta, phi, errors, strict=True):
        for phase, wrong in (outer, first), (inner, second):
            expected[i] *= np.exp(1j * phase)
            expected[i : i + 2] = splitter(np.pi / 4 + wrong) @ expected[i : i + 2]
    found = gb.circuits.mesh(modes, theta, phi, splitter_errors=errors if error else None)
    np.testing.assert_allclose(found, expected, atol=1e-14)


def test_a_mesh_is_percevals_rectangle():
    theta, phi = np.random.default_rng(1).uniform(0, 7, (2, 15))
    circuit = pcvl.Circuit(6)
    for i, inner, outer in zip(mesh_modes(6, 6), theta, phi, strict=True):
        circuit.add(i, pcvl.PS(outer)).add(i, pcvl.BS()).add(i, pcvl.PS(inner)).add(i, pcvl.BS())
    np.testing.assert_allclose(
        gb.circuits.mesh(6, theta, phi), np.array(circuit.compute_unitary()), atol=1e-14
    )


@pytest.mark.usefixtures("_with_and_without_cpp")
@pytest.mark.parametrize("size", [0, 1, 300])
@pytest.mark.parametrize("stacked", [(1, 1, 1), (1, 0, 0), (0, 1, 0), (0, 0, 1)], ids=str)
def test_a_first_axis_on_any_setting_gives_a_stack_of_meshes(size, stacked):
    rng = np.random.default_rng(1)
    shapes = (66,), (66,), (66, 2)
    given = [rng.normal(size=(size,) * s + shape) for s, shape in zip(stacked, shapes, strict=True)]
    stack = gb.circuits.mesh(12, *given[:2], splitter_errors=given[2])
    assert stack.shape == (size, 12, 12)
    for index in range(0, size, 299):
        theta, phi, errors = (x[index] if s else x for x, s in zip(given, stacked, strict=True))
        expected = gb.circuits.mesh(12, theta, phi, splitter_errors=errors)
        np.testing.assert_allclose(stack[index], expected, atol=1e-15)


def test_a_shallow_mesh_is_exactly_zero_where_no_light_goes():
    matrix = gb.circuits.mesh(40, *np.ones((2, len(mesh_modes(40, 3)))), splitter_errors=[0.1, 0])
    assert not (np.triu(matrix, 4) + np.tril(matrix, -4)).any()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"theta": np.ones(4)}, "whole layers, which have 2 and 1 .* give 6 phases"),
        ({"theta": np.ones(3)}, r"theta has the shape \(3,\) and phi \(6,\)"),
        ({"theta": np.ones((2, 6)), "phi": np.ones((3, 6))}, "the same number"),
        ({"phi": 0}, r"phi has the shape \(\)"),
        ({"phi": np.ones((2, 2, 6))}, r"\(B, 6\) for a stack"),
        ({"phi": np.full(6, np.inf)}, "phi must be .* finite real numbers"),
        ({"splitter_errors": 0.1}, "two angles for each interferometer"),
        ({"splitter_errors": np.ones((2, 6))}, "two angles for each interferometer"),
        ({"splitter_errors": np.ones((5, 2))}, r"splitter_errors \(5, 2\)"),
        ({"modes": 1}, "whole layers"),
        ({"modes": 0}, "modes must be a whole number, 1 or more"),
        ({"modes": 10**5, "theta": np.ones((50, 0)), "phi": []}, "of memory"),
    ],
)
def test_bad_arguments_of_a_mesh_are_refused(changes, message):
    with pytest.raises(gb.InputError, match=message):
        gb.circuits.mesh(**{"modes": 4, "theta": np.ones(6), "phi": np.ones(6)} | changes)


@pytest.mark.parametrize("modes", [1, 2, 7, 500])
def test_fourier_is_the_inverse_fft(modes):
    expected = np.fft.ifft(np.eye(modes), norm="ortho")
    np.testing.assert_allclose(gb.circuits.fourier(modes), expected, rtol=0, atol=1e-15)
