from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes

import rb_dolfinx as rb


def square(cell_type="triangle", n=4):
    return meshes.create_unit_square(MPI.COMM_WORLD, n, n, meshes.CellType[cell_type])


def moment(field, entry):
    """∫ x0 tensor[entry], which also tells if the values sit at the right points."""
    x = ufl.SpatialCoordinate(field.tensor.function_space.mesh)
    return fem.assemble_scalar(fem.form(x[0] * field.tensor[entry] * field.dx))


def ramp(kind, mesh):
    """1 + 8 x0, as each kind of field."""
    if kind == "ufl":
        return 1 + 8 * ufl.SpatialCoordinate(mesh)[0]
    if kind == "callable":
        return lambda x: 1 + 8 * x[0]
    quadrature = basix.ufl.quadrature_element(mesh.basix_cell(), degree=2)
    function = fem.Function(fem.functionspace(mesh, ("P", 1) if kind == "function" else quadrature))
    function.interpolate(lambda x: 1 + 8 * x[0])
    return function


@pytest.mark.parametrize("kind", ["ufl", "callable", "function", "quadrature"])
def test_each_kind_of_field_in_a_users_form(layers, kind):
    mesh = square()
    field = rb.EffectiveField(layers, mesh, {"fraction": 0.5, "sigma": ramp(kind, mesh)})
    assert moment(field, (0, 0)) == pytest.approx(1 / 2 + 4 / 3, rel=1e-9)
    assert field.result.tensor.shape == (32, 3, 2, 2)
    assert field.max_relative_bound == field.result.relative_bound.max()


@pytest.mark.parametrize("cell_type", ["quadrilateral", "tetrahedron", "hexahedron", "prism"])
def test_other_cell_types(layers, cell_type):
    kind = meshes.CellType[cell_type]
    flat = cell_type == "quadrilateral"
    mesh = square(cell_type) if flat else meshes.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2, kind)
    field = rb.EffectiveField(layers, mesh, {"fraction": 0.5, "sigma": ramp("callable", mesh)})
    assert moment(field, (0, 0)) == pytest.approx(1 / 2 + 4 / 3, rel=1e-9)


def test_update_follows_a_constant(layers):
    mesh = square()
    sigma = fem.Constant(mesh, 3.0)
    field = rb.EffectiveField(layers, mesh, {"fraction": 0.5, "sigma": sigma}, bounds=False)
    assert moment(field, (0, 0)) == pytest.approx(1)
    sigma.value = 7.0
    field.update()
    assert moment(field, (0, 0)) == pytest.approx(2)
    assert field.result.tensor[..., 1, 1] == pytest.approx(np.full((32, 3), 7 / 4))
    with pytest.raises(rb.CertificateError, match="bounds=False"):
        _ = field.max_relative_bound


def test_samples_are_the_values_at_the_quadrature_points(layers):
    mesh = square()
    mu = {"fraction": lambda x: 0.2 + x[1] / 2, "sigma": ramp("callable", mesh)}
    direct = layers.evaluate(rb.EffectiveField.samples(mesh, mu)).tensor
    field = rb.EffectiveField(layers, mesh, mu)
    assert np.array_equal(direct, field.result.tensor.reshape(-1, 2, 2))


@pytest.mark.parametrize(
    ("sigma", "message"),
    [
        (lambda mesh: 11.0, "outside its range"),
        (lambda mesh: lambda x: np.where(x[0] < 0.5, 1, np.nan), "NaN at 48 of 96"),
        (lambda mesh: lambda x: x, "one value for each point"),
        (lambda mesh: np.ones(32), "must be a number"),
        (lambda mesh: "1 + x", "must be a number, a UFL"),
        (lambda mesh: ufl.SpatialCoordinate(mesh), "scalar on the macro mesh"),
        (lambda mesh: ramp("function", square()), "scalar on the macro mesh"),
        (lambda mesh: ufl.TestFunction(fem.functionspace(mesh, ("P", 1))), "scalar"),
    ],
)
def test_bad_fields(layers, sigma, message):
    mesh = square()
    with pytest.raises(rb.InputError, match=message):
        rb.EffectiveField(layers, mesh, {"fraction": 0.5, "sigma": sigma(mesh)})


def test_other_bad_input(layers):
    mesh, mu = square(), {"fraction": 0.5, "sigma": 2.0}
    with pytest.raises(rb.InputError, match="missing parameter 'sigma'"):
        rb.EffectiveField(layers, mesh, {"fraction": 0.5})
    with pytest.raises(rb.InputError, match="DOLFINx mesh"):
        rb.EffectiveField(layers, "part.msh", mu)
    with pytest.raises(rb.InputError, match="quadrature function"):
        rb.EffectiveField(layers, mesh, mu | {"sigma": ramp("quadrature", mesh)}, degree=1)
    with pytest.raises(rb.InputError, match="shape"):
        rb.EffectiveField(layers, mesh, mu).strain(ufl.SpatialCoordinate(mesh))
