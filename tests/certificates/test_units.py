"""A change of units only scales the result, and the bracket holds in all of them."""

from fractions import Fraction

import numpy as np
import pytest
import ufl
from helpers import diagonals, full_tensors, random_points
from physics.reference import hooke

import rb_dolfinx as rb

IMAGE = np.array([[0, 1, 1], [0, 0, 1], [0, 0, 0]])
SHARES = Fraction(1, 3), Fraction(2, 3)
# The strains that may jump across layers normal to y0, by the order of the matrix and dimension.
JUMPS = {(2, 2): [0], (3, 3): [0], (3, 2): [0, 2], (6, 3): [0, 4, 5]}
IN_PLANE = np.ix_([0, 1, 5], [0, 1, 5])
exact = np.vectorize(Fraction, otypes=[object])


def units(seed):
    """An extreme unit and a random one."""
    random = np.random.default_rng(seed)
    return [float(random.choice([1e-12, 1e12])), 10 ** random.uniform(-12, 12)]


def layers(dim, size=1.0):
    return rb.Cell.from_voxels(
        np.broadcast_to([0, 1, 1], (2,) * (dim - 1) + (3,)).T.copy(), size=size
    )


def exchanged(matrix, rows):
    """The law with stress and strain exchanged in some rows, which is its own inverse."""
    for k in rows:
        pivot, row, column = matrix[k, k], matrix[k], matrix[:, k]
        matrix = matrix - np.outer(column, row) / pivot
        matrix[k], matrix[:, k], matrix[k, k] = -row / pivot, column / pivot, 1 / pivot
    return matrix


def backus(matrices, dim):
    """The tensor of `layers`, in rational arithmetic."""
    jumps = JUMPS[len(matrices[0]), dim]
    parts = (s * exchanged(exact(a), jumps) for s, a in zip(SHARES, matrices, strict=True))
    return exchanged(sum(parts), jumps).astype(float)


def assert_within(result, truth):
    """lower ≤ truth ≤ tensor with no tolerance, each row being on its own scale."""
    roots = np.sqrt(diagonals(truth))
    scale = roots[..., None] * roots[..., None, :]
    assert result.certified
    assert np.linalg.eigvalsh((result.tensor - truth) / scale).min() >= 0
    assert np.linalg.eigvalsh((truth - result.lower) / scale).min() >= 0


def solid(bulk, shear, dim, plane):
    young, nu = 9 * bulk * shear / (3 * bulk + shear), (1.5 * bulk - shear) / (3 * bulk + shear)
    return hooke(young, nu, dim, plane)


def with_entry(matrix, entry):
    """A matrix whose first entry is replaced."""
    rows = matrix.tolist()
    rows[0][0] = entry
    return rows


def reduced(matrix, dim, plane):
    matrix = np.array(matrix)
    if dim == 3:
        return matrix
    if plane == "strain":
        return matrix[IN_PLANE]
    return exchanged(exact(matrix), [2, 3, 4])[IN_PLANE].astype(float)


TRICLINIC = np.eye(6) + np.cos(np.add.outer(np.arange(6), np.arange(6)) ** 2) / 8
# For a unit u and a parameter p in (u, 10 u): the material, and its matrix at p / u in that unit.
SOLIDS = {
    "E-nu": (lambda u: rb.Isotropic(E="p", nu=0.3), lambda p, *how: hooke(p, 0.3, *how)),
    "nu": (
        lambda u: rb.Isotropic(E=u, nu=f"p / {25 * u}"),
        lambda p, *how: hooke(1, p / 25, *how),
    ),
    "lam": (lambda u: rb.Isotropic(lam="p", mu=u), lambda p, *how: solid(p + 2 / 3, 1, *how)),
    "mu": (lambda u: rb.Isotropic(lam=u, mu="p"), lambda p, *how: solid(1 + p / 1.5, p, *how)),
    "K": (lambda u: rb.Isotropic(K="p", G=u), lambda p, *how: solid(p, 1, *how)),
    "G": (lambda u: rb.Isotropic(K=4 * u, G="p"), lambda p, *how: solid(4, p, *how)),
    "voigt": (
        lambda u: with_entry(u * TRICLINIC, "p"),
        lambda p, *how: reduced(with_entry(TRICLINIC, p), *how),
    ),
}
CONDUCTORS = {
    "scalar": (lambda u: "p", lambda p: p * np.eye(2)),
    "sum": (lambda u: f"p + {u}", lambda p: (p + 1) * np.eye(2)),
    "diagonal": (lambda u: [["p", 0], [0, u]], lambda p: np.diag([p, 1])),
    "full": (lambda u: [["p", u / 2], [u / 2, u]], lambda p: np.array([[p, 0.5], [0.5, 1]])),
}
POINTS = np.array([1, 2.7, 10])


def check_laminate(build, truths, certificate, seed):
    """The bracket holds the closed form, and is tight, in every unit."""
    for unit in units(seed):
        model = rb.train(build(unit), tol=1e-7, samples=10, certificate=certificate)
        result = model.evaluate({"p": unit * POINTS})
        assert_within(result, unit * np.array(truths))
        assert result.relative_bound.max() <= 1e-6


def test_one_phase_in_pascals_has_its_own_stiffness():
    problem = rb.Elasticity(
        rb.Cell.from_voxels(np.zeros((2, 2, 2), int)),
        {0: rb.Isotropic(K="K", G=1e9)},
        parameters={"K": (1e9, 1e10)},
    )
    result = rb.train(problem).evaluate({"K": 4e9})
    np.testing.assert_allclose(result.lower[0, 0], 16e9 / 3, rtol=1e-11)


@pytest.mark.parametrize(
    "name, dim, plane, certificate",
    [
        *((name, 3, "strain", "flux") for name in SOLIDS if name != "voigt"),
        *((name, 2, "stress", "flux") for name in SOLIDS),
        *((name, 2, "strain", "flux") for name in ("lam", "voigt")),
        *((name, 2, "stress", "residual") for name in ("nu", "G", "voigt")),
        *((name, 3, "strain", "residual") for name in ("E-nu", "mu", "K")),
    ],
)
def test_elastic_laminates(name, dim, plane, certificate):
    (material, matrix), cell = SOLIDS[name], layers(dim)

    def build(unit):
        materials = {0: rb.Isotropic(K=2 * unit, G=unit), 1: material(unit)}
        return rb.Elasticity(cell, materials, parameters={"p": (unit, 10 * unit)}, plane=plane)

    truths = [backus([solid(2, 1, dim, plane), matrix(p, dim, plane)], dim) for p in POINTS]
    check_laminate(build, truths, certificate, [dim, *name.encode()])


@pytest.mark.parametrize("certificate", ["flux", "residual", "exact"])
@pytest.mark.parametrize("name", CONDUCTORS)
def test_conducting_laminates(name, certificate):
    (material, matrix), cell = CONDUCTORS[name], layers(2)

    def build(unit):
        materials = {0: 3 * unit, 1: material(unit)}
        return rb.Conduction(cell, materials, parameters={"p": (unit, 10 * unit)})

    truths = [backus([3 * np.eye(2), matrix(p)], 2) for p in POINTS]
    check_laminate(build, truths, certificate, [*(name + certificate).encode()])


@pytest.mark.parametrize("certificate", ["flux", "residual"])
@pytest.mark.parametrize("physics", [rb.Conduction, rb.Elasticity])
def test_laminates_from_terms(physics, certificate):
    cell, matrix = layers(2), np.eye(2) if physics is rb.Conduction else hooke(1, 0.3, 2)
    first = ufl.conditional(ufl.SpatialCoordinate(cell.mesh)[0] < 1 / 3, 1, 0)
    shape = ufl.as_matrix(matrix.tolist())

    def build(unit):
        terms = [(3 * unit, first * shape), ("p", (1 - first) * shape)]
        return physics.from_terms(cell, terms, parameters={"p": (unit, 10 * unit)})

    check_laminate(build, [backus([3 * matrix, p * matrix], 2) for p in POINTS], certificate, 0)


@pytest.mark.parametrize("certificate", ["flux", "residual"])
@pytest.mark.parametrize("ratio, unit", [(1e-8, 1e9), (1e8, 1e-12)])
@pytest.mark.parametrize("kind", ["bulk", "rows"])
def test_stiffnesses_of_very_different_size_in_one_material(kind, ratio, unit, certificate):
    dim, rows = 3 if kind == "bulk" else 2, np.sqrt([1, ratio, 1])
    trace = exact([1, 1, 1, 0, 0, 0])

    def matrix(p):
        if kind == "rows":
            return np.array(with_entry(np.outer(rows, rows) * TRICLINIC[:3, :3], p))
        lam = Fraction(ratio) - Fraction(p) * 2 / 3
        return lam * np.outer(trace, trace) + Fraction(p) * np.diag(1 + trace)

    material = rb.Isotropic(K=ratio * unit, G="p")
    if kind == "rows":
        material = with_entry(unit * matrix(1.0), "p")
    materials = {0: (unit * matrix(2.0)).astype(float), 1: material}
    problem = rb.Elasticity(layers(dim), materials, parameters={"p": (unit, 10 * unit)})
    model = rb.train(problem, tol=1e-3, samples=10, certificate=certificate)
    truths = [backus([matrix(2.0), matrix(p)], dim) for p in POINTS]
    assert_within(model.evaluate({"p": unit * POINTS}), unit * np.array(truths))


def composite(kind, modulus, expansion, length):
    """A problem in some units, with a parameter that is a modulus and one that may be a length."""
    cell = rb.Cell.from_voxels(np.dstack([IMAGE, IMAGE.T]) if kind == "3D" else IMAGE, size=length)
    options = {"parameters": {"p": (modulus, 10 * modulus)}}
    if "shaped" in kind:
        options["parameters"]["a"] = (0.25 * length, 0.45 * length)
        options["shape"] = rb.Breakpoints({0: {length / 3: "a"}})
    if "conduction" in kind:
        materials = {0: 3 * modulus, 1: CONDUCTORS["full"][0](modulus)}
        return rb.Conduction(cell, materials, **options)
    materials = {
        0: rb.Anisotropic(modulus * TRICLINIC, alpha=expansion * np.arange(1, 7)),
        1: rb.Isotropic(K="p", G=modulus, alpha=9 * expansion),
    }
    return rb.Elasticity(
        cell, materials, plane="stress" if kind == "stress" else "strain", **options
    )


@pytest.mark.parametrize(
    "kind, certificate",
    [
        *((kind, c) for kind in ("strain", "stress", "3D") for c in ("flux", "residual")),
        *(("shaped conduction", c) for c in ("flux", "residual", "exact")),
        ("shaped", "residual"),
    ],
)
def test_units_only_scale_the_result(kind, certificate):
    plain = composite(kind, 1.0, 1.0, 1.0)
    points = random_points(plain.parameters, 3)
    truths, first = full_tensors(plain, points), plain.solve({n: v[0] for n, v in points.items()})
    random = np.random.default_rng([*(kind + certificate).encode()])
    scales = [random.choice([1e-12, 1e12], 3), 10 ** random.uniform(-12, 12, 3)]
    tol = 0.5 if certificate == "exact" else 1e-4  # the mesh is coarse
    for modulus, expansion, length in scales:
        problem = composite(kind, modulus, expansion, length)
        mu = {name: (modulus if name == "p" else length) * v for name, v in points.items()}
        full = full_tensors(problem, mu)
        np.testing.assert_allclose(full / modulus, truths, rtol=1e-11, atol=1e-12)
        model = rb.train(problem, tol=tol, samples=20, certificate=certificate)
        result = model.evaluate(mu)
        assert_within(result, full)
        assert model.converged
        if "conduction" not in kind:
            error = result.thermal_stress[0] - modulus * expansion * first.thermal_stress
            assert (np.abs(error) <= result.thermal_stress_bound[0]).all()
            assert result.thermal_stress_bound.max() <= 1e-2 * np.abs(result.thermal_stress).max()
