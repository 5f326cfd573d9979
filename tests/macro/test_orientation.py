"""Cells that are turned from point to point."""

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import rb_dolfinx as rb

MU = {"fraction": 0.5, "sigma": 3.0}  # diag(2, 1.5)


def turn(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def square(n=3):
    return meshes.create_unit_square(MPI.COMM_WORLD, n, n)


def test_every_kind_of_field(layers):
    mesh = square(1)  # two cells, whose angles could pass for the rows of a matrix
    x = ufl.SpatialCoordinate(mesh)[0]
    angles, matrices = (fem.Function(fem.functionspace(mesh, ("DG", 0, s))) for s in [(), (2, 2)])
    angles.interpolate(lambda x: x[0])
    matrices.interpolate(lambda x: turn(x[0]).reshape(4, -1))
    varying = [
        *(x, ufl.as_matrix([[ufl.cos(x), -ufl.sin(x)], [ufl.sin(x), ufl.cos(x)]])),
        *(angles, matrices, lambda x: x[0], lambda x: turn(x[0])),
        *(lambda x: turn(x[0]).reshape(4, -1), lambda x: turn(x[0]).transpose(2, 0, 1)),
    ]
    fixed = [0.4, turn(0.4), turn(0.4).tolist(), fem.Constant(mesh, 0.4), lambda x: turn(0.4)]
    for kinds, values in [(varying, angles.x.array), (fixed, [0.4, 0.4])]:
        expected = [turn(a) @ np.diag([2, 1.5]) @ turn(a).T for a in values]
        for kind in kinds:
            field = rb.EffectiveField(layers, mesh, MU, orientation=kind, degree=1)
            assert_allclose(field.tensor.x.array.reshape(2, 2, 2), expected, rtol=1e-8)
            assert_allclose(field.result.lower[:, 0], expected, rtol=1e-7)


def test_turning_the_whole_part_turns_every_field(elastic_layers, tmp_path):
    def solved(angle, orientation):
        mesh, frame = square(), turn(angle)
        mesh.geometry.x[:, :2] = mesh.geometry.x[:, :2] @ frame.T
        problem = rb.MacroProblem(
            elastic_layers,
            mesh,
            {"E": lambda x: 2 + 5 * frame[:, 0] @ x[:2]},
            orientation=orientation(mesh),
            dirichlet=[(lambda x: frame[:, 0] @ x[:2] < 1e-9, 0)],
            source=frame @ [0.1, -0.2],
            temperature=3.0,
        )
        problem.solve()
        return problem

    old, new = solved(0, lambda _: None), solved(0.7, lambda mesh: fem.Constant(mesh, 0.7))
    frame, x = turn(0.7), np.random.default_rng(0).random((6, 2))
    before, after = old.reconstruct(x, epsilon=0.3), new.reconstruct(x @ frame.T, epsilon=0.3)
    assert_allclose(after.value, before.value @ frame.T, rtol=1e-8)
    assert_allclose(after.gradient, frame @ before.gradient @ frame.T, rtol=1e-8)

    before, after = old.localize(x), new.localize(x @ frame.T)
    assert_allclose(after.points, before.points @ frame.T, rtol=1e-10)
    for name, shear in [("stress", 1.0), ("strain", 0.5)]:
        tensors = [
            (getattr(f, name) * [1, 1, shear])[..., [[0, 2], [2, 1]]] for f in (before, after)
        ]
        assert_allclose(tensors[1], frame @ tensors[0] @ frame.T, rtol=1e-7)
    with pytest.raises(rb.InputError, match="turned by an orientation"):
        new.localize(frame @ x[0]).write(tmp_path / "cell.vti")

    assert_allclose(new.peak_stress()[1], old.peak_stress()[1], rtol=1e-8)
    new.write(tmp_path / "part.vtu")
    arrays = meshio.read(tmp_path / "part.vtu").cell_data
    assert_allclose(arrays["peak_stress_0"][0], old.peak_stress()[0], rtol=1e-8)
    assert_allclose(arrays["axis_y1"][0][5, :2], frame[:, 1], rtol=1e-12)


def test_layers_turned_in_space():
    model = rb.train(rb.library.laminate(dim=3), tol=1e-9)
    mesh, gradient = meshes.create_unit_cube(MPI.COMM_WORLD, 1, 1, 1), np.array([1.0, -2.0, 0.5])
    frame = Rotation.from_rotvec([0.3, -0.8, 0.5]).as_matrix()
    held = [(lambda x: True, lambda x: gradient @ x)]
    problem = rb.MacroProblem(
        model, mesh, MU, orientation=fem.Constant(mesh, frame), dirichlet=held
    )
    problem.solve()
    normal, across = frame[:, 2], gradient @ frame[:, 2]
    flux = 2 * gradient - 0.5 * across * normal
    assert_allclose(problem.reaction(lambda x: x[1] > 1 - 1e-9), flux[1], rtol=1e-8)
    assert_allclose(problem.localize([0.2, 0.3, 0.4]).stress @ normal, 1.5 * across, rtol=1e-8)
    peak = np.linalg.norm(3 * gradient - 1.5 * across * normal)
    assert_allclose(problem.peak_stress()[1], peak, rtol=1e-8)


def test_newton_stays_quadratic(layers):
    mesh = square()
    u = fem.Function(fem.functionspace(mesh, ("P", 1)))
    mu = {"fraction": 0.5, "sigma": 0.2 * ufl.exp(3 * u)}
    ends = [(lambda x: x[0] < 1e-9, 0.0), (lambda x: x[0] > 1 - 1e-9, 1.0)]
    angle = [1.0]
    data = {"dirichlet": ends, "u": u}
    problem = rb.MacroProblem(layers, mesh, mu, orientation=lambda x: angle[0] + x[1], **data)
    problem.solve()
    assert len(problem.residuals) <= 6
    assert problem.residuals[-1] < 1e-10
    angle[0] = 2.0
    with pytest.raises(rb.InputError, match="orientation has changed"):
        problem.localize([0.5, 0.5])
    with pytest.raises(rb.InputError, match="orientation depends on u"):
        rb.MacroProblem(layers, mesh, mu, orientation=u, **data)


def test_what_is_no_rotation_is_refused(layers):
    mesh = square()
    for orientation, message in [
        ([[1, 0], [0, -1]], "reflection"),
        (fem.Constant(mesh, 2 * np.eye(2)), "no rotation"),
        (lambda x: np.nan * x[0], "finite"),
        (lambda x: x, "gave the shape"),
        ([0.1, 0.2], "an angle or"),
        (ufl.SpatialCoordinate(mesh), "an angle or"),
    ]:
        with pytest.raises(rb.InputError, match=message):
            rb.EffectiveField(layers, mesh, MU, orientation=orientation)


def test_the_methods_export_the_turned_part(layers, tmp_path):
    mesh = square(1)
    problem = rb.MacroProblem(layers, mesh, MU, orientation=np.pi / 2, floating=True, degree=2)
    with pytest.raises(rb.InputError, match="no solution yet"):
        problem.export(tmp_path / "part.inp")
    problem.solve()
    problem.export(tmp_path / "part.inp")
    problem.field.export(tmp_path / "field.inp")
    for name, element in [("part", "6"), ("field", "3")]:
        lines = (tmp_path / f"{name}.inp").read_text().lower().splitlines()
        assert next(s for s in lines if s.startswith("*element")).split(",")[1].endswith(element)
        start = next(i for i, line in enumerate(lines) if line.startswith("*conductivity"))
        assert_allclose(float(lines[start + 1].split(",")[0]), 1.5, rtol=1e-8)
