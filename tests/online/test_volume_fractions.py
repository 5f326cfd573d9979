"""Volume fractions and tortuosity under shape maps, against meshes that are really moved."""

from pathlib import Path

import dolfinx
import numpy as np
import pytest
import ufl
from physics.moved import moved_cell, plane_move

import rb_dolfinx as rb

RANGES = {"a": (0.15, 0.4), "b": (-0.03, 0.05), "k": (2.0, 5.0)}
MU = {"a": 0.35, "b": 0.04, "k": 3.0}
CONDUCTIVITIES = {3: 1.0, 7: MU["k"]}


def voxels(dim):
    labels = np.full((4,) * dim, 3)
    labels[(slice(1, 3),) * dim] = 7
    labels[(1,) * dim] = 0
    return rb.Cell.from_voxels(labels, void=0)


def wave(y):
    return np.sin(2 * np.pi * y + 1) * np.cos(2 * np.pi * y[[1, 0, 0]])


def bump(y):
    return np.cos(2 * np.pi * y[[1, 1, 0]])


def shape_and_move(kind, dim):
    if kind == "planes":
        shape = rb.Breakpoints({0: {0.25: "a"}, dim - 1: {0.5: "0.5 + b"}})
        return shape, lambda y: plane_move(0, 0.25, 0.35)(plane_move(dim - 1, 0.5, 0.54)(y))

    def move(points):
        y = np.pad(points.T, ((0, 3 - dim), (0, 0)))
        return points + (0.04 * wave(y) + 0.035 * bump(y))[:dim].T

    return rb.Displacements([("b", wave), ("a / 10", bump)]), move


def measured(cell):
    """The phases' shares, by DOLFINx's own integrals."""
    dx = ufl.Measure("dx", cell.mesh, subdomain_data=cell.tags, metadata={"quadrature_degree": 6})
    volume = abs(np.linalg.det(cell.lattice))
    return {
        phase: dolfinx.fem.assemble_scalar(dolfinx.fem.form(1 * dx(phase))) / volume
        for phase in cell.volume_fractions
    }


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("kind", ["planes", "curved"])
def test_shares_and_tortuosity_are_those_of_the_moved_mesh(kind, dim, tmp_path):
    shape, move = shape_and_move(kind, dim)
    problem = rb.Conduction(voxels(dim), {3: 1.0, 7: "k"}, parameters=RANGES, shape=shape)
    cell = moved_cell(voxels(dim), move)
    shares, tensor = measured(cell), rb.Conduction(cell, CONDUCTIVITIES).solve().tensor
    assert shares != pytest.approx(problem.cell.volume_fractions, rel=1e-3)
    tortuosity = sum(shares[phase] * k for phase, k in CONDUCTIVITIES.items()) / tensor.diagonal()
    np.testing.assert_allclose(problem.solve(MU).tortuosity(), tortuosity, rtol=1e-10)

    model = rb.train(problem, tol=1e-2, samples={name: [value] for name, value in MU.items()})
    models = [model]
    for fields in (True, False):
        model.save(tmp_path / f"{fields}.npz", fields=fields)
        models.append(rb.load(tmp_path / f"{fields}.npz"))
    for found in models:
        assert found.volume_fractions(MU) == pytest.approx(shares, rel=1e-12)
        result = found.evaluate(MU)
        expected = tortuosity * tensor.diagonal() / result.tensor.diagonal()
        np.testing.assert_allclose(result.tortuosity(), expected, rtol=1e-12)
        np.testing.assert_allclose(result.tortuosity(), tortuosity, rtol=1e-2)


@pytest.mark.parametrize("physics", ["conduction", "elasticity"])
def test_curved_elements_hold_the_share_of_a_disc(physics):
    model = rb.train(rb.library.disc(physics, hole=True, n=3), tol=0, max_size=1, samples=1)
    fraction = np.array([[0.1, 0.3, 0.6]])
    (shares,) = model.volume_fractions({"fraction": fraction}).values()
    np.testing.assert_allclose(1 - shares, fraction, rtol=2e-4)


def test_the_points_broadcast_and_are_checked():
    model = rb.train(rb.library.laminate())
    mu = {"fraction": np.array([[0.2], [0.7]]), "sigma": [1.0, 2.0, 3.0]}
    shares = model.volume_fractions(mu)
    np.testing.assert_allclose(shares[1], np.broadcast_to(mu["fraction"], (2, 3)), rtol=1e-14)
    np.testing.assert_allclose(shares[0] + shares[1], 1, rtol=1e-14)
    across = (shares[0] + shares[1] * mu["sigma"]) * (shares[0] + shares[1] / mu["sigma"])
    np.testing.assert_allclose(model.evaluate(mu).tortuosity()[..., 1], across, rtol=1e-4)
    with pytest.raises(rb.InputError, match="fraction"):
        model.volume_fractions({"fraction": 0.95, "sigma": 1})


def test_a_cell_without_parameters_has_its_own_shares():
    cell = voxels(2)
    shares = rb.train(rb.Conduction(cell, CONDUCTIVITIES)).volume_fractions()
    assert shares == pytest.approx(cell.volume_fractions, rel=1e-14)


def test_a_file_of_version_1_says_that_it_has_neither():
    model = rb.load(Path(__file__).parents[1] / "data" / "model-v1-hall.npz")
    mu = {name: low for name, (low, _) in model.parameters.items()}
    with pytest.raises(rb.InputError, match="version 1"):
        model.volume_fractions(mu)
    with pytest.raises(rb.CertificateError, match="version 1"):
        model.evaluate(mu).tortuosity()
