"""A program for release 696e259, with every name, argument and attribute of its API page.

Do not adapt it to a change in the library. Run as a script under that release, it writes the
numbers of data/release-696e259/numbers.json into the current folder.
"""

import json
import warnings
from pathlib import Path

from mpi4py import MPI

import dolfinx
import matplotlib.figure
import meshio
import numpy as np
import pytest
import ufl

import rb_dolfinx as rb

COMM = MPI.COMM_SELF
LABELS = np.pad(np.ones((2, 3), int), ((1, 3), (1, 2)))
RANGES = {"k": (0.5, 8)}
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
CG = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12}


def attributes(owner, names):
    return {name: getattr(owner, name) for name in names.split()}


def voxels():
    return rb.Cell.from_voxels(LABELS, comm=COMM)


def conduction():
    return rb.Conduction(voxels(), {0: 1, 1: "k"}, parameters=RANGES)


def thermoelasticity():
    materials = {
        0: rb.Isotropic(E="k", nu=0.3, alpha=0.2),
        1: rb.Anisotropic([[5, 1, 0.5], [1, 4, 0], [0.5, 0, 2]], alpha=[0.1, 0.3, 0]),
    }
    options = {"shape": None, "degree": 1, "petsc_options": None}
    return rb.Elasticity(voxels(), materials, plane="stress", parameters=RANGES, **options)


def cells():
    mesh = dolfinx.mesh.create_unit_square(COMM, 4, 4)
    index = np.arange(32, dtype=np.int32)
    phases = (dolfinx.mesh.compute_midpoints(mesh, 2, index)[:, 0] < 0.25).astype(np.int32)
    tags = dolfinx.mesh.meshtags(mesh, 2, index, phases)
    blocks = [("triangle", dolfinx.mesh.entities_to_geometry(mesh, 2, index))]
    meshio.write_points_cells("cell.vtu", mesh.geometry.x, blocks, cell_data={"phase": [phases]})
    made = {
        "mesh": rb.Cell(mesh, tags, lattice=np.eye(2), names={"matrix": 0, "layer": 1}),
        "file": rb.Cell.from_file("cell.vtu", lattice=np.eye(2), comm=COMM),
        "voxels": rb.Cell.from_voxels(LABELS, size=(2, 3), void=1, comm=COMM),
    }
    ax = matplotlib.figure.Figure().add_subplot()
    assert rb.plot.cell(made["mesh"], ax=ax) is ax
    return {
        name: attributes(cell, "dim lattice names volume_fractions")
        | {"nodes": len(cell.mesh.geometry.x), "tags": np.bincount(cell.tags.values)}
        for name, cell in made.items()
    }


def problems():
    cell = voxels()
    wave = ufl.SpatialCoordinate(cell.mesh)[0] * (1 - ufl.SpatialCoordinate(cell.mesh)[0])
    grow = rb.extend_motion(cell, lambda y: y[:2] - 0.4, phase=1)
    shapes = {
        "breakpoints": rb.Breakpoints({0: {0.5: "0.4 + k / 40"}}),
        "displacements": rb.Displacements([("k / 100", grow)]),
    }
    options = {"parameters": RANGES, "degree": 2, "petsc_options": CG}
    made = {n: rb.Conduction(cell, {0: 1, 1: "k"}, shape=s, **options) for n, s in shapes.items()}
    made["terms"] = rb.Conduction.from_terms(cell, [("k", 1), (2, wave)], **options)
    stiffness = ufl.as_matrix([[3, 1, 0], [1, 3, 0], [0, 0, 1]])
    terms = [("k", stiffness), (2, wave * ufl.Identity(3))]
    made["elastic terms"] = rb.Elasticity.from_terms(cell, terms, **options)
    solids = {0: rb.Isotropic(lam=1, mu="k"), 1: rb.Isotropic(K=5, G=2)}
    made["moduli"] = rb.Elasticity(cell, solids, plane="strain", parameters=RANGES)
    assert all(problem.cell is cell for problem in made.values())
    solution = conduction().solve({"k": 3}, certificate="exact", petsc_options=CG)
    assert isinstance(solution, rb.Result)
    return {name: problem.solve({"k": 3}).tensor for name, problem in made.items()} | {
        "exact": attributes(solution, "tensor lower bound certified"),
        "correctors": [np.ptp(corrector.x.array) for corrector in solution.correctors],
        "parameters": dict(made["terms"].parameters),
    }


def library():
    lib, comm = rb.library, {"comm": COMM}
    own = {"materials": {"matrix": 1, "inclusion": "k"}, "parameters": RANGES, **comm}
    coarse = {"fraction": (0.1, 0.3), "n": 2, "degree": 2}
    made = {
        "rectangle": lib.rectangular_inclusion(n=8, delta=0.05, theta0=0.9, **comm),
        "laminate": lib.laminate("elasticity", dim=2, fraction=(0.2, 0.6), plane="stress", **comm),
        "disc": lib.disc(physics="conduction", array="hexagonal", hole=False, **coarse, **own),
        "sphere": lib.sphere(hole=True, **coarse | {"n": 1}, **comm),
        "struts": lib.strut_lattice(dim=2, thickness=(0.2, 0.4), n=10, degree=1, **comm),
        "window": lib.window("2 + x0 * x1", h=0.5, box=[(0, 1), (0, 2)], n=4, degree=1, **comm),
    }
    return {
        name: problem.solve(
            {p: 0.3 * a + 0.7 * b for p, (a, b) in problem.parameters.items()}
        ).tensor
        for name, problem in made.items()
    }


def training():
    found, mu = {}, {"k": [0.7, 6]}
    for certificate in ("auto", "flux", "residual", "exact"):
        options = {"seed": 3, "checkpoint": certificate, "petsc_options": None, "progress": False}
        rb.train(
            conduction(), tol=0, max_size=3, samples=10, certificate=certificate, **options
        ).save("model.npz")
        model = rb.load("model.npz")
        assert isinstance(model, rb.Model)
        found[certificate] = {
            "model": attributes(model, "size num_terms certificate certified interpolation_error")
            | attributes(model, "tol reached converged"),
            "parameters": dict(model.parameters),
            "history": [attributes(step, "size bound mu load") for step in model.history],
            "result": attributes(model.evaluate(mu), "tensor lower bound relative_bound certified"),
            "smaller": model.evaluate(mu, bounds=False, size=2).tensor,
            "gradient": model.gradient(mu),
        }
    return found


def elastic_results():
    model = rb.train(thermoelasticity(), tol=1e-2, samples={"k": np.array([0.5, 2, 8])})
    result = model.evaluate({"k": 3}, bounds=True, size=None)
    ax = matplotlib.figure.Figure().add_subplot(projection="polar")
    assert rb.plot.stiffness(result, ax=ax) is ax
    return {
        **attributes(result, "tensor thermal_stress thermal_stress_bound"),
        **attributes(result, "thermal_expansion thermal_expansion_bound"),
        "constants": result.engineering_constants(),
        "modulus": result.young_modulus(direction=[1, 2]),
    }


def macro():
    model = rb.train(thermoelasticity(), tol=0, max_size=6, samples=10)
    mesh, mu = dolfinx.mesh.create_unit_square(COMM, 3, 3), {"k": lambda x: 1 + 4 * x[0]}
    problem = rb.MacroProblem(
        model,
        mesh,
        mu,
        dirichlet=[(lambda x: x[0] < 1e-9, 0)],
        neumann=[(lambda x: x[0] > 1 - 1e-9, [1, 0.5])],
        source=[0, -1],
        temperature=2.0,
        degree=1,
        u=dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1, (2,)))),
        petsc_options=LU,
    )
    u, points = problem.solve(), [[0.41, 0.27], [0.83, 0.56]]
    field = rb.EffectiveField(model, mesh, mu, degree=2, bounds=True)
    field.update()
    stress = field.tensor * field.strain(u) - 2 * field.thermal_stress
    work = dolfinx.fem.form(ufl.inner(stress, field.strain(u)) * field.dx)
    fine = rb.reconstruct(model, u, mu, points, epsilon=0.1, temperature=2.0)
    cells = {
        "reduced": rb.localize(model, {"k": 3}, [1, 0, 0.5], temperature=2.0, size=4),
        "full": rb.localize(thermoelasticity(), {"k": 3}, [1, 0, 0.5]),
        "in the part": problem.localize(points[0]),
    }
    for index, output in enumerate(
        [problem, cells["full"], problem.reconstruct(mesh, epsilon=0.1)]
    ):
        output.write(f"{index}.vtu")
    written = [meshio.read(f"{index}.vtu") for index in range(3)]
    return {
        "problem": attributes(problem, "error_bound energy_norm max_relative_bound"),
        "field": [dolfinx.fem.assemble_scalar(work), field.max_relative_bound],
        "mean tensor": field.result.tensor.mean(axis=(0, 1)),
        "samples": [
            kind.samples(mesh, mu, degree=2)["k"].std()
            for kind in (rb.MacroProblem, rb.EffectiveField)
        ],
        "fine": attributes(fine, "value gradient solid"),
        "written": [sorted([*file.point_data, *file.cell_data]) for file in written],
        **{
            name: {
                "energy": np.einsum("ep,epi,epi->", cell.weights, cell.strain, cell.stress),
                "centre": cell.points[cell.phases == 1].mean(axis=(0, 1)),
            }
            for name, cell in cells.items()
        },
    }


def errors():
    hall = rb.Conduction(voxels(), {0: 1, 1: [[2, 1], [-1, 2]]})
    for kind, builtin, action in (
        (rb.InputError, ValueError, lambda: conduction().solve({"k": 100})),
        (rb.FileError, OSError, lambda: rb.load("missing.npz")),
        (rb.CertificateError, ValueError, lambda: rb.train(hall, certificate="flux")),
        (
            rb.SolverError,
            RuntimeError,
            lambda: conduction().solve({"k": 3}, petsc_options=CG | {"ksp_max_it": 1}),
        ),
    ):
        assert issubclass(kind, rb.Error) and issubclass(kind, builtin)
        with pytest.raises(kind):
            action()
    assert issubclass(rb.SetupError, rb.Error) and issubclass(rb.SetupError, ImportError)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rb.Conduction(voxels(), {0: 1, 1: 2}, parameters=RANGES)
        rb.train(conduction(), max_size=1, samples=5)
    return {
        kind.__name__: [issubclass(kind, UserWarning), sum(w.category is kind for w in caught)]
        for kind in (rb.Notice, rb.ToleranceWarning)
    }


PARTS = [cells, problems, library, training, elastic_results, macro, errors]


def flattened(value, path):
    """The arrays in nested dictionaries and lists, by their paths."""
    if isinstance(value, list) and value and isinstance(value[0], dict | list):
        value = dict(enumerate(value))
    if not hasattr(value, "items"):
        return {path: np.asarray(value).tolist()}
    return {
        p: v for key, item in value.items() for p, v in flattened(item, f"{path}/{key}").items()
    }


if __name__ == "__main__":
    numbers = {path: v for part in PARTS for path, v in flattened(part(), part.__name__).items()}
    lines = [f"{json.dumps(path)}: {json.dumps(value)}" for path, value in numbers.items()]
    Path("numbers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
