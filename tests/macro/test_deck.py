"""Graded parts as input decks, solved by CalculiX and read back."""

import re
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import launcher
import numpy as np
import pytest
import ufl
from calculix import blocks, needs_ccx, solve

import rb_dolfinx as rb
from rb_dolfinx.cell.geometry import CELL_TYPES, Geometry
from rb_dolfinx.files.readers import read_mesh
from rb_dolfinx.macro.deck import export_field
from rb_dolfinx.online.result import Result, energies_of

PRINTED = 1e-6  # CalculiX prints seven digits
SIMPLICES = ("triangle", "tetrahedron")


def dimension(shape):
    return 2 + (CELL_TYPES.index(shape) > 1)


@cache
def model_of(physics, dim, plane="strain", unit=1.0):
    """Two fully anisotropic layers, one of them scaled by the parameter s."""
    random, size = np.random.default_rng(dim), dim if physics == "conduction" else 6
    first, second = (unit * (a @ a.T + np.eye(size)) for a in random.normal(size=(2, size, size)))
    matrices = [first.tolist(), [[f"s * {entry!r}" for entry in row] for row in second.tolist()]]
    cell = rb.Cell.from_voxels(np.indices((2,) * dim)[0])
    ranges = {"s": (0.5, 8)}
    if physics == "conduction":
        return rb.train(rb.Conduction(cell, dict(enumerate(matrices)), parameters=ranges), tol=1e-8)
    solids = [rb.Anisotropic(m, alpha=(0.01 * random.normal(size=6)).tolist()) for m in matrices]
    problem = rb.Elasticity(cell, dict(enumerate(solids)), parameters=ranges, plane=plane)
    return rb.train(problem, tol=1e-8)


def box(shape, n=2, length=1.0):
    dim, kind = dimension(shape), dolfinx.mesh.CellType[shape]
    create = dolfinx.mesh.create_rectangle if dim == 2 else dolfinx.mesh.create_box
    return create(MPI.COMM_WORLD, [np.zeros(dim), np.full(dim, length)], [n] * dim, kind)


def mesh_from(shape, degree, points, cells):
    element = basix.ufl.element("Lagrange", shape, degree, shape=(points.shape[1],))
    return dolfinx.mesh.create_mesh(MPI.COMM_WORLD, np.array(cells), x=points, e=ufl.Mesh(element))


def curved_box(shape, n=2):
    """Bent along x, with every other cell mirrored. Serendipity elements hold the same shape."""
    dim = dimension(shape)
    space = dolfinx.fem.functionspace(box(shape, n), ("Lagrange", 2))
    points, cells = space.tabulate_dof_coordinates()[:, :dim], space.dofmap.list.astype(np.int64)
    nodes = space.element.basix_element.points
    swapped = nodes[:, [1, 0, 2][:dim]]
    cells[::2] = cells[::2, np.abs(swapped[:, None] - nodes).sum(axis=2).argmin(axis=1)]
    points[:, 1] += 0.3 * points[:, 0] ** 2 * (1 + points[:, 1])
    return mesh_from(shape, 2, points, cells)


def graded(mesh):
    """One value of s in each cell, so that both programs solve the same equations."""
    s, size = (
        dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0))),
        mesh.geometry.x.max(),
    )
    s.interpolate(lambda x: 1 + np.array([3, 1.3, 0.7]) @ x / size)
    return {"s": s}


def nodes_of(path, dim):
    return blocks(path.read_text(), "Node")[0].reshape(-1, dim + 1)[:, 1:]


def at(u, points):
    """The values of a function at some of its nodes."""
    own = u.function_space.tabulate_dof_coordinates()[:, : points.shape[1]]
    distances = np.linalg.norm(points[:, None] - own, axis=2)
    assert distances.min(axis=1).max() < 1e-12 * np.ptp(own)
    return u.x.array.reshape(len(own), -1)[distances.argmin(axis=1)]


def difference(folder, model, mesh, degree=None, *, pull=0.01, temperature=0.0):
    """Hold x = min, move or heat x = max, and compare the two programs' solutions."""
    dim, x = mesh.geometry.dim, mesh.geometry.x[:, 0]
    elastic = model.evaluate({"s": 1.0}).tensor.shape[0] > dim
    end = (x.max() * pull * np.array([1, -0.5, 0.75][:dim])).tolist() if elastic else 1.0
    ends = [
        (lambda p: p[0] < 1e-9 * x.max(), [0.0] * dim if elastic else 0.0),
        (lambda p: p[0] > (1 - 1e-9) * x.max(), end),
    ]
    heat = {"temperature": temperature} if elastic else {}
    problem = rb.MacroProblem(model, mesh, graded(mesh), dirichlet=ends, degree=degree, **heat)
    u = problem.solve()
    problem.export(folder / "part.inp")
    if elastic:
        moved = "".join(f"XMAX, {i}, {i}, {value:.12e}\n" for i, value in enumerate(end, 1))
        step = f"*Static\n*Boundary\nXMIN, 1, {dim}\n{moved}*Temperature\nNALL, {temperature}"
    else:
        step = "*Heat Transfer, steady state\n*Boundary\nXMIN, 11, 11, 0.\nXMAX, 11, 11, 1."
    theirs = solve(folder, "*Include, input=part.inp", step, "U" if elastic else "NT")
    ours = at(u, nodes_of(folder / "part.inp", dim))
    return np.abs(theirs[:, : ours.shape[1]] - ours).max() / np.abs(ours).max()


SAME_ELEMENTS = [(shape, 1) for shape in CELL_TYPES] + [(shape, 2) for shape in SIMPLICES]


@needs_ccx
@pytest.mark.parametrize(("shape", "degree"), SAME_ELEMENTS)
@pytest.mark.parametrize(
    ("physics", "loads"),
    [("conduction", {}), ("elasticity", {}), ("elasticity", {"pull": 0, "temperature": 2.0})],
    ids=["temperatures", "displacements", "thermal displacements"],
)
def test_calculix_finds_the_same_solution(tmp_path, shape, degree, physics, loads):
    model = model_of(physics, dimension(shape))
    assert difference(tmp_path, model, box(shape), degree, **loads) < PRINTED


@needs_ccx
def test_plane_stress_too(tmp_path):
    model = model_of("elasticity", 2, "stress")
    assert difference(tmp_path, model, box("quadrilateral"), temperature=2.0) < PRINTED


@needs_ccx
@pytest.mark.parametrize(("shape", "degree"), [*SAME_ELEMENTS[1::2], ("triangle", 2)])
@pytest.mark.parametrize(("unit", "length"), [(1e11, 1e-6), (1e-12, 1e6)])
@pytest.mark.parametrize("physics", ["conduction", "elasticity"])
def test_in_other_units(tmp_path, shape, degree, unit, length, physics):
    model, mesh = model_of(physics, dimension(shape), "strain", unit), box(shape, length=length)
    assert difference(tmp_path, model, mesh, degree, temperature=2.0) < PRINTED


@needs_ccx
@pytest.mark.parametrize(
    ("shape", "least"),
    [
        ("triangle", 1.42e-10),
        ("quadrilateral", 2.83e-10),
        ("tetrahedron", 2.16e-7),
        ("hexahedron", 4.31e-7),
    ],
)
def test_a_notice_comes_where_calculix_finds_elements_too_small(tmp_path, shape, least):
    model = model_of("conduction", dimension(shape))
    with warnings.catch_warnings(action="error", category=rb.Notice):
        assert difference(tmp_path, model, box(shape, length=2.04 * least)) < PRINTED
    with (
        pytest.warns(rb.Notice, match="too small for CalculiX"),
        pytest.raises(AssertionError, match="nonpositive jacobian"),
    ):
        difference(tmp_path, model, box(shape, length=1.96 * least))


@needs_ccx
@pytest.mark.parametrize("shape", CELL_TYPES)
def test_curved_parts(tmp_path, shape):
    """`MacroProblem` has other elements or quadrature here, so the reference takes CalculiX's."""
    mesh, dim, simplex = curved_box(shape), dimension(shape), shape in SIMPLICES
    field = rb.EffectiveField(
        model_of("conduction", dim), mesh, graded(mesh), degree=2 if simplex else 4
    )
    field.export(tmp_path / "part.inp")
    step = "*Heat Transfer, steady state\n*Boundary\nXMIN, 11, 11, 0.\n*Dflux\nEALL, BF, 1."
    theirs = solve(tmp_path, "*Include, input=part.inp", step, "NT")

    space = dolfinx.fem.functionspace(mesh, ("Lagrange" if simplex else "serendipity", 2))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    energy = ufl.inner(field.tensor * ufl.grad(u), ufl.grad(v)) * field.dx
    matrix = dolfinx.fem.assemble_matrix(dolfinx.fem.form(energy)).to_dense()
    load = dolfinx.fem.assemble_vector(dolfinx.fem.form(v * field.dx)).array
    facets = dolfinx.mesh.locate_entities_boundary(mesh, dim - 1, lambda x: x[0] < 1e-9)
    held = dolfinx.fem.locate_dofs_topological(space, dim - 1, facets)
    free, solution = np.setdiff1d(range(len(load)), held), dolfinx.fem.Function(space)
    solution.x.array[free] = np.linalg.solve(matrix[np.ix_(free, free)], load[free])
    nodal = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 2)))
    nodal.interpolate(solution)
    ours = at(nodal, nodes_of(tmp_path / "part.inp", dim))
    np.testing.assert_allclose(theirs, ours, rtol=0, atol=PRINTED * ours.max())


@pytest.mark.parametrize("shape", CELL_TYPES)
@pytest.mark.parametrize("curved", [False, True])
def test_our_reader_finds_the_mesh_with_positive_cells(tmp_path, shape, curved):
    mesh = curved_box(shape) if curved else box(shape)
    field = rb.EffectiveField(model_of("conduction", dimension(shape)), mesh, graded(mesh))
    field.export(tmp_path / "part.inp")
    data, ours = read_mesh(tmp_path / "part.inp"), Geometry.of(mesh)
    read = Geometry(data.cell_type, data.degree, data.points, data.cells)
    assert (read.cell_type, read.degree, len(read.points)) == (shape, ours.degree, len(ours.points))

    def moments(geometry):
        points, weights = geometry.rule(8)
        volumes, x = geometry.weights(points, weights), geometry.values(geometry.points, points)
        return np.sort((volumes * (1 + x @ [1, np.pi, 7][: x.shape[2]])).sum(axis=1))

    np.testing.assert_allclose(moments(read), moments(ours), rtol=1e-12)
    text, points = (tmp_path / "part.inp").read_text(), nodes_of(tmp_path / "part.inp", ours.dim)
    elements = blocks(text, "Element")[0].astype(int).reshape(len(ours.cells), -1)[:, 1:] - 1
    neighbours = ([1, 2, 3] if shape in SIMPLICES else [1, 3, 4])[: ours.dim]
    assert (np.linalg.det(points[elements[:, neighbours]] - points[elements[:, :1]]) > 0).all()


def test_an_element_gets_its_mean_and_equal_ones_share_it(tmp_path, layers):
    mu = {"fraction": 0.5, "sigma": lambda x: 1 + 3 * x[0] ** 2}
    rb.EffectiveField(layers, box("quadrilateral", 3), mu).export(tmp_path / "part.inp")
    text = (tmp_path / "part.inp").read_text()
    along_layers = [values[0] for values in blocks(text, "Conductivity")]
    np.testing.assert_allclose(along_layers, 1 + np.array([1, 7, 19]) / 18, rtol=1e-9)
    assert np.array(blocks(text, "Elset")).tolist() == [[1, 4, 7], [2, 5, 8], [3, 6, 9]]
    assert blocks(text, "Nset, nset=XMAX")[0].tolist() == [4, 8, 12, 16]
    assert blocks(text, "Nset, nset=YMIN")[0].tolist() == [1, 2, 3, 4]
    assert "For Abaqus, set type=DC2D4" in text


@pytest.mark.parametrize("physics", ["conduction", "elasticity"])
def test_a_deck_avoids_what_the_two_programs_read_differently(tmp_path, physics):
    mesh = box("hexahedron")
    rb.EffectiveField(model_of(physics, 3), mesh, graded(mesh)).export(tmp_path / "part.inp")
    text = (tmp_path / "part.inp").read_text()
    assert re.findall(r"^\*(?:Conductivity|Expansion), type=(.*)", text, re.M) == ["ORTHO"] * 8


def test_the_lips_of_a_crack_stay_apart(tmp_path, layers):
    points = np.array([[0, 0], [1, 0], [0, 1], [1, 0], [0, -1.0]])
    mesh = mesh_from("triangle", 1, points, [[0, 1, 2], [0, 3, 4]])
    field = rb.EffectiveField(layers, mesh, {"fraction": 0.5, "sigma": 2.0})
    export_field(tmp_path / "part.inp", field, degree=2)
    assert len(nodes_of(tmp_path / "part.inp", 2)) == 11


def test_the_deck_does_not_depend_on_the_ranks(tmp_path):
    model_of("elasticity", 3).save(tmp_path / "model.npz")
    script = Path(__file__).with_name("deck_script.py")
    for ranks in (1, 3):
        launcher.run(ranks, script, tmp_path)
    for name in ("many", "single"):
        one, three = ((tmp_path / f"{name}-{ranks}.inp").read_text() for ranks in (1, 3))
        assert one.partition("*Orientation")[0] == three.partition("*Orientation")[0]
        for keyword in ("Elset", "Orientation", "Elastic", "Expansion"):
            pair = (np.concatenate(blocks(text, keyword)) for text in (one, three))
            np.testing.assert_allclose(*pair, rtol=1e-9, atol=1e-12)


def test_a_change_of_order_gives_a_notice(tmp_path, layers):
    field = rb.EffectiveField(layers, curved_box("triangle"), {"fraction": 0.5, "sigma": 2.0})
    for degree, message, element in ((1, "become straight", "CPS3"), (3, "order 3", "CPS6")):
        with pytest.warns(rb.Notice, match=message):
            export_field(tmp_path / "part.inp", field, degree=degree)
        assert f"*Element, type={element}," in (tmp_path / "part.inp").read_text()


def test_refusals_leave_the_old_file(tmp_path, layers):
    path, mesh, mu = tmp_path / "part.inp", box("triangle"), {"fraction": 0.5, "sigma": 2.0}
    path.write_text("old")
    field = rb.EffectiveField(layers, mesh, mu)
    with pytest.raises(rb.InputError, match=r"must end in \.inp"):
        field.export(tmp_path / "part.vtu")
    with pytest.raises(rb.FileError, match="Cannot write"):
        field.export(tmp_path / "missing" / "part.inp")
    with pytest.raises(rb.InputError, match="degree"):
        export_field(path, field, degree=0)
    unsolved = rb.MacroProblem(layers, mesh, mu, dirichlet=[(lambda x: x[0] < 1e-9, 0.0)])
    with pytest.raises(rb.InputError, match=r"call solve\(\)"):
        unsolved.export(path)
    with pytest.raises(rb.InputError, match="fits no element in 3D"):
        rb.EffectiveField(layers, box("hexahedron"), mu).export(path)
    energies = energies_of(field.result)
    for fault, matrix in (("singular", [[1, 0], [0, 0]]), ("non-symmetric", [[1, 1], [0, 1]])):
        upper = energies.upper.copy()
        upper[-1] = matrix
        field.result = Result(replace(energies, upper=upper))
        with pytest.raises(rb.InputError, match=fault):
            field.export(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
