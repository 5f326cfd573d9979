"""The elastic tensor of a periodic mesh of hexahedra, by SfePy and by us.

Both have the same trilinear elements, start from a mesh in memory, and stop at a true error of
`ACCURACY`. SfePy's homogenization engine solves nine loads and integrates each of the 36 entries.
Here SfePy is spared that: it assembles once, solves six loads with the fastest of `SOLVERS`, and
takes the energies from its matrix.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

import rb_dolfinx as rb
from benchmarks.images import CONTRAST, NU, problem_on, sphere
from benchmarks.measure import Row, best_times, duration, tensor_error
from benchmarks.scan_job import ACCURACY

# The settings of SfePy's `ls.petsc`. No node is pinned, since that slows conjugate gradients.
SOLVERS: dict[str, dict[str, Any]] = {
    "CG with Jacobi": {"precond": "jacobi"},
    "CG with ICC": {"precond": "icc"},
    "CG with multigrid": {"precond": "gamg", "block_size": 3},
    "MUMPS": {
        "method": "preonly",
        "precond": "cholesky",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_24": 1,  # it finds the translations
    },
}
_TOLERANCES = [digit * 10.0**-power for power in range(2, 10) for digit in (3, 1)]
# The positions of our Voigt entries among SfePy's xx, yy, zz, xy, xz, yz.
_VOIGT = [0, 1, 2, 5, 4, 3]
_MODULI = (1.0, CONTRAST)


class System(NamedTuple):
    """SfePy's periodic stiffness matrix, its six loads as columns, and the mean material."""

    matrix: Any
    loads: np.ndarray
    mean: np.ndarray


def sfepy_mesh(cell: rb.Cell) -> Any:
    """The same elements and phases as SfePy's mesh."""
    from sfepy.discrete.fem import Mesh

    geometry, around_faces = cell.mesh.geometry, [0, 1, 3, 2, 4, 5, 7, 6]
    elements = geometry.dofmap[cell.tags.indices][:, around_faces]
    return Mesh.from_data("cell", geometry.x, None, [elements], [cell.tags.values], ["3_8"])


def assemble(mesh: Any) -> System:
    """Match the faces of the unit cube, and assemble the cell problem."""
    from sfepy import discrete
    from sfepy.discrete.conditions import Conditions, PeriodicBC
    from sfepy.discrete.fem import FEDomain, Field, periodic
    from sfepy.mechanics.matcoefs import stiffness_from_youngpoisson
    from sfepy.terms import Term

    periodic.periodic_cache.clear()
    domain = FEDomain("cell", mesh)
    whole = domain.create_region("Y", "all")
    field = Field.from_args("corrector", np.float64, "vector", whole, approx_order=1)
    u = discrete.FieldVariable("u", "unknown", field)
    v = discrete.FieldVariable("v", "test", field, primary_var_name="u")
    laws = np.array([stiffness_from_youngpoisson(3, E, NU) for E in _MODULI])
    phases = [domain.create_region(f"Y{k}", f"cells of group {k}") for k in range(len(laws))]
    solid = discrete.Material("m", D={p.name: law for p, law in zip(phases, laws, strict=True)})
    term = partial(Term.new, integral=discrete.Integral("i", order=2), region=whole, m=solid, v=v)
    stiffness = term("dw_lin_elastic(m.D, v, u)", u=u)

    ties, matchers = [], []
    for axis in "xyz":
        sides = {"low": f"{axis} < 1e-9", "high": f"{axis} > 0.999999999"}
        faces = [
            domain.create_region(f"{axis}_{side}", f"vertices in ({where})", "facet")
            for side, where in sides.items()
        ]
        matchers.append(discrete.Function(axis, getattr(periodic, f"match_{axis}_plane")))
        ties.append(PeriodicBC(axis, faces, {"u.all": "u.all"}, match=axis))
    problem = discrete.Problem(
        "cell",
        equations=discrete.Equations([discrete.Equation("balance", stiffness)]),
        functions=discrete.Functions(matchers),
    )
    problem.time_update(epbcs=Conditions(ties))
    problem.update_materials()
    equations = problem.equations
    equations.init_state()
    matrix = equations.eval_tangent_matrices(equations.create_vec(), problem.mtx_a)

    # The residual of a homogeneous strain is its load.
    strains = np.zeros((6, 3, 3))
    strains[range(6), [0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]] = 1
    loads = [equations.eval_residuals((field.get_coor() @ e.T).ravel()) for e in strains]
    mean = np.average(laws, axis=0, weights=[len(phase.cells) for phase in phases])
    return System(matrix, np.transpose(loads), mean[np.ix_(_VOIGT, _VOIGT)])


def by_sfepy(system: System, settings: dict[str, Any], tol: float) -> np.ndarray:
    """The tensor from the energies, whose error is quadratic in that of the correctors."""
    from sfepy.solvers.ls import PETScKrylovSolver

    limits = {"eps_r": tol, "eps_a": 0.0, "i_max": 10_000}
    solver = PETScKrylovSolver(settings | limits, comm=MPI.COMM_SELF)
    correctors = np.transpose([solver(-load, mtx=system.matrix) for load in system.loads.T])
    for key in settings:  # SfePy leaves them in PETSc's global options
        PETSc.Options().delValue(key)
    work = system.loads.T @ correctors
    return system.mean + work + work.T + correctors.T @ (system.matrix @ correctors)


def fastest_solver(system: System, reference: np.ndarray) -> tuple[str, float]:
    """Its name, and the loosest tolerance at which it is accurate."""
    trials = []
    for name, settings in SOLVERS.items():
        for tol in _TOLERANCES:
            start = time.perf_counter()
            tensor = by_sfepy(system, settings, tol)
            if tensor_error(tensor, reference).max() <= ACCURACY:
                trials.append((time.perf_counter() - start, name, tol))
                break
    return min(trials)[1:]


def against_sfepy(quick: bool) -> Iterator[Row]:
    """One full solve. Each side takes the loosest tolerance that is accurate."""
    if not find_spec("sfepy"):
        print("  Skipped: it needs `pip install sfepy`.")
        return
    from sfepy.base.base import output

    output.set_output(quiet=True)
    n = 6 if quick else 20
    labels, label = sphere(n), f"Sphere on {n}³ hexahedra"
    voxels = rb.Cell.from_voxels(labels)
    solids = {phase: rb.Isotropic(E=E, nu=NU) for phase, E in enumerate(_MODULI)}

    def as_mesh(tol: float, options: dict[str, str] | None = None) -> np.ndarray:
        problem = rb.Elasticity(rb.Cell(voxels.mesh, voxels.tags), solids)
        return problem.solve(tol=tol, petsc_options=options).tensor

    def as_image(tol: float) -> np.ndarray:
        return problem_on("sphere", labels, "elasticity").solve({"k": CONTRAST}, tol=tol).tensor

    reference, mesh = as_image(1e-10), sfepy_mesh(voxels)
    name, tol = fastest_solver(assemble(mesh), reference)

    def theirs() -> np.ndarray:
        return by_sfepy(assemble(mesh.copy()), SOLVERS[name], tol)

    def loosest(solve: Callable[[float], np.ndarray]) -> Callable[[], np.ndarray]:
        accurate = (t for t in _TOLERANCES if tensor_error(solve(t), reference).max() <= ACCURACY)
        return partial(solve, next(accurate))

    sides = {
        "SfePy": theirs,
        "ours on the mesh": loosest(as_mesh),
        "ours there with Jacobi": loosest(partial(as_mesh, options={"pc_type": "jacobi"})),
        "ours on the image": loosest(as_image),
    }
    for side, solve in sides.items():
        error = tensor_error(solve(), reference).max()
        yield Row(f"{label}: true error, {side}", error, "", at_most=ACCURACY)
    peer, *ours = best_times(*sides.values(), repeats=3)
    for side, seconds in zip([*sides][1:], ours, strict=True):
        detail = (
            f"{duration(peer)} / {duration(seconds)}; SfePy {version('sfepy')}, {name}, {tol:g}"
        )
        yield Row(f"{label}: SfePy / {side}", peer / seconds, detail)
