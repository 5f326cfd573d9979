"""The peak stress of a plane model includes the stresses that hold it in its plane."""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import rb_dolfinx as rb

STRAIN = np.array([0.3, -0.1, 0.4])
SQUARE = np.array([[2.0, 0.5, 0], [0.5, 2, 0], [0, 0, 1]])


def peaks(model, mu=None, strain=STRAIN, **options):
    """Each phase's peak under a uniform strain, with one value for each macro element."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 1, 1)
    gradient = np.array([[strain[0], strain[2]], [0, strain[1]]])
    held = [(lambda x: True, lambda x: gradient @ x[:2])]
    part = rb.MacroProblem(model, mesh, mu, dirichlet=held, **options)
    part.solve()
    return part.peak_stress()


def uniform(material, **options):
    cell = rb.Cell.from_voxels([[0, 0], [0, 0]])
    return rb.train(rb.Elasticity(cell, {0: material}, **options), tol=1e-8)


def von_mises(stress):
    return np.sqrt(4.5 * np.var(stress[:3]) + 3 * np.sum(np.square(stress[3:])))


def test_layers_in_plane_strain(tmp_path):
    """Pulled along the layers and heated, with no stress across them."""
    young, nu, alpha = np.array([[1, 4], [0.3, 0.45], [0.01, 0.03]])
    solids = {
        0: rb.Isotropic(E=1, nu=0.3, alpha=0.01),
        1: rb.Isotropic(E="E", nu=0.45, alpha="0.12 / E"),
    }
    problem = rb.Elasticity(rb.Cell.from_voxels([[0, 1], [0, 1]]), solids, parameters={"E": (2, 8)})
    rb.train(problem, tol=1e-10).save(tmp_path / "layers.npz")

    along, heat = 0.1, 2.0
    xx = young * (along - (1 + nu) * alpha * heat) / (1 - nu**2)
    zz = nu * xx - young * alpha * heat
    across = (alpha * heat - nu * (xx + zz) / young).mean()
    found = peaks(rb.load(tmp_path / "layers.npz"), {"E": 4}, [along, across, 0], temperature=heat)
    for phase, expected in enumerate(np.sqrt(xx**2 - xx * zz + zz**2)):
        assert_allclose(found[phase], expected, rtol=1e-8)


def test_a_solid_that_varies_in_space():
    """Under a shear across its layers, the stress is uniform but for the heat's."""
    solid = rb.Isotropic(lam=0, mu=1, alpha="0.2 * (y1 - 0.5)")
    model = uniform(solid, degree=2)
    heights = rb.localize(model, None, [0, 0, 1]).points[..., 1]
    held = 2 * 0.2 * np.abs(heights - 0.5).max()  # σxx = σzz = -2 μ α ΔT
    found = peaks(model, strain=[0, 0, 0.05], temperature=1.0)[0]
    assert_allclose(found, von_mises([held, 0, held, 0.05]), rtol=1e-7)


@pytest.mark.parametrize("turn", [0.0, 0.7, "t", Rotation.from_rotvec([1, 2, 3]).as_matrix()])
@pytest.mark.parametrize("kind", ["matrix", "fibre"])
def test_an_anisotropic_solid_has_its_stress_in_space(kind, turn):
    root, alpha = np.random.default_rng(0).normal(size=(6, 6)), [0.1, 0.3, -0.2, 0.1, 0.2, 0.05]
    solid = {
        "matrix": rb.Anisotropic(root @ root.T + np.eye(6), alpha=alpha),
        "fibre": rb.TransverselyIsotropic(
            EL=9, ET=2, GLT=1, nuLT=0.3, nuTT=0.4, axis=0, alpha=(-0.1, 0.3)
        ),
    }[kind].rotated(turn)
    ranges, mu = ({"t": (0, 1)}, {"t": 0.4}) if isinstance(turn, str) else (None, None)
    whole = rb.Elasticity(rb.Cell.from_voxels([[[0]]]), {0: solid}, parameters=ranges).solve(mu)
    stress = whole.tensor[:, [0, 1, 5]] @ STRAIN - 2 * whole.thermal_stress
    found = peaks(uniform(solid, parameters=ranges), mu, temperature=2.0)[0]
    assert_allclose(found, von_mises(stress), rtol=1e-9)


@pytest.mark.filterwarnings("error::rb_dolfinx.Notice")
def test_a_plane_matrix_is_enough_in_plane_stress_alone():
    xx, yy, xy = SQUARE @ STRAIN
    expected = von_mises([xx, yy, 0, xy])
    assert_allclose(peaks(uniform(SQUARE, plane="stress"))[0], expected, rtol=1e-12)
    with pytest.warns(rb.Notice, match="σzz"):
        assert_allclose(peaks(uniform(SQUARE))[0], expected, rtol=1e-12)


def test_a_file_without_those_stresses_says_so():
    model = rb.load(Path(__file__).parents[1] / "data" / "model-v1-thermal.npz")
    with pytest.warns(rb.Notice, match="σzz"):
        peaks(model, {"k": 2.0})
