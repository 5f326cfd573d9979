"""In a 3D part, the model of a section acts as that of the extruded cell."""

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose
from physics.test_generalized import PLANES, extruded, section
from scipy.spatial.transform import Rotation

import rb_dolfinx as rb

pytestmark = pytest.mark.filterwarnings("ignore::rb_dolfinx.ToleranceWarning")

MU = {"E": 7.0, "a": 0.35}
FRAME = Rotation.from_rotvec([0.3, -0.8, 0.5]).as_matrix()


def assert_close(found, expected):
    assert_allclose(found, expected, rtol=0, atol=1e-7 * abs(expected).max())


def solved_part(problem):
    """One point is all that the model needs to know."""
    model = rb.train(problem, tol=1e-12, samples={name: [value] for name, value in MU.items()})
    mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, 1, 1, 2)
    loads = {"dirichlet": [(lambda x: x[2] < 1e-9, (0, 0, 0))], "source": (1.0, -2.0, 0.5)}
    part = rb.MacroProblem(model, mesh, MU, orientation=FRAME, temperature=0.01, **loads)
    return model, part, part.solve()


@pytest.mark.parametrize("boundary", ["periodic", "mirror"])
def test_a_part_sees_no_difference(boundary, tmp_path):
    options = {"boundary": boundary, "turned": boundary == "periodic", "shape": PLANES}
    options["parameters"] = {name: (value, value) for name, value in MU.items()}
    (flat, ours, u), (solid, theirs, v) = (solved_part(f(**options)) for f in (section, extruded))
    assert_close(u.x.array, v.x.array)
    for phase, peak in theirs.peak_stress().items():
        assert_close(ours.peak_stress()[phase], peak)

    points, options = (
        np.random.default_rng(0).random((40, 3)),
        {"epsilon": 0.13, "temperature": 0.01},
    )
    found, expected = (
        rb.reconstruct(model, u, MU, points, orientation=FRAME, **options)
        for model in (flat, solid)
    )
    assert (found.solid == expected.solid).all() and not found.solid.all()
    for name in ("value", "gradient"):
        assert_close(getattr(found, name)[found.solid], getattr(expected, name)[found.solid])

    found, expected = ours.localize(points[0]), theirs.localize(points[0])
    for name in ("strain", "stress"):
        assert_close(*(np.tensordot(f.weights, getattr(f, name) ** 2) for f in (found, expected)))
    assert_allclose(found.points @ FRAME[:, 2], 0, rtol=0, atol=1e-14)
    found.write(tmp_path / "turned.vtu")
    assert_allclose(meshio.read(tmp_path / "turned.vtu").points @ FRAME[:, 2], 0, rtol=0, atol=1e-6)


def test_a_turned_section_of_triangles_is_written(tmp_path):
    cell = rb.Cell(dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2))
    solid = dict.fromkeys(cell.volume_fractions, rb.Isotropic(E="E * a", nu=0.3, alpha=1))
    ranges = {name: (value, value) for name, value in MU.items()}
    part = solved_part(rb.Elasticity(cell, solid, parameters=ranges, plane="generalized"))[1]
    part.localize([0.2, 0.3, 0.4]).write(tmp_path / "cell.vtu")
    nodes = meshio.read(tmp_path / "cell.vtu").points @ FRAME
    assert_allclose(np.ptp(nodes, axis=0), [1, 1, 0], rtol=1e-6, atol=1e-6)


def test_the_fields_of_a_section_have_six_components_on_a_plane(tmp_path):
    problem, strain = section(), np.arange(1.0, 7)
    solution = problem.solve({"E": 7.0})
    fields = rb.localize(problem, {"E": 7.0}, strain, temperature=2.0)
    assert fields.points.shape[-1] == 2
    assert_allclose(fields.strain[..., 2], 3, rtol=1e-14)
    expected = solution.tensor @ strain - 2 * solution.thermal_stress
    assert_close(np.tensordot(fields.weights, fields.stress), expected)
    fields.write(tmp_path / "section.vti")
    fields.write(tmp_path / "section.vtu")
    assert "stress_yz" in meshio.read(tmp_path / "section.vtu").cell_data
    assert len(rb.plot.slices(fields)) == 1
