"""MsFEM with reduced local problems, against the same method with a full solve in each element.

Both sides go from the formula and the mesh to the coarse solution, so training is included. The
full solves share one fine mesh, one pattern and one symbolic factorization, and evaluate the
medium as the reduced side does. The error is equal if both sides are as far from the tensors of
infinitely fine cells.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

from mpi4py import MPI

import dolfinx
import numpy as np
from scipy.spatial import KDTree

import rb_dolfinx as rb
from benchmarks.measure import Row, best_times, ratio

# Formulas in the phases t0, t1 and t2 of the waves.
WAVES = "2 + sin(t0) * sin(t1)"
CONTRAST = "(2 + 1.5 * sin(t0)) / (2 + 1.5 * cos(t1))"
INCOMMENSURATE = (
    "3 + (sin(t0) + sin(0.7071 * t1) + sin(0.577 * (t0 + t1)) + sin(0.447 * t0 - t1)) / 2"
)
JUMPS = "1 + step(sin(t0) + sin(t1))"
# Runs of less than so many seconds are repeated.
_SHORT = 1.5
# The error is measured in so many boxes along each axis.
_SAMPLED_BOXES = 4


@dataclass(frozen=True)
class Case:
    """A medium on ``boxes`` squares or cubes along each axis, with some periods in each."""

    medium: str = WAVES
    boxes: int = 32
    periods: float = 11.37
    n: int | None = None
    oversampling: float = 1
    dim: int = 2
    irregular: bool = False

    def mesh(self, boxes: int) -> dolfinx.mesh.Mesh:
        """So many boxes along each axis, from the corner of the domain."""
        create = dolfinx.mesh.create_unit_square if self.dim == 2 else dolfinx.mesh.create_unit_cube
        mesh = create(MPI.COMM_SELF, *[boxes] * self.dim)
        x = mesh.geometry.x[:, : self.dim]
        x *= boxes / self.boxes
        x += self.irregular * np.random.default_rng(0).uniform(-0.1, 0.1, x.shape) / self.boxes
        return mesh

    def solved(self, mesh: dolfinx.mesh.Mesh, **options: object) -> rb.MultiscaleProblem:
        """The problem, after its solve."""
        formula = self.medium
        for axis in range(self.dim):
            formula = formula.replace(
                f"t{axis}", f"{2 * np.pi * self.periods * self.boxes} * x{axis}"
            )
        options = {"n": self.n, "oversampling": self.oversampling} | options
        held = [(lambda x: np.full(x.shape[1], True), 0.0)]
        problem = rb.MultiscaleProblem(formula, mesh, dirichlet=held, source=1.0, **options)
        problem.solve()
        return problem


MEDIUM_N = Case(periods=4.37, n=64)
OTHERS = {
    "n = 64": MEDIUM_N,
    "n = 32": Case(periods=2.37, n=32),
    "n = 8": Case(periods=0.57, n=8),
    "few elements, n = 64": replace(MEDIUM_N, boxes=4),
    "unstructured, n = 64": replace(MEDIUM_N, boxes=16, irregular=True),
    "contrast 49, n = 64": replace(MEDIUM_N, medium=CONTRAST),
    "incommensurate, n = 64": replace(MEDIUM_N, medium=INCOMMENSURATE),
    "jumps, n = 64": replace(MEDIUM_N, medium=JUMPS, boxes=16, periods=1.37),
    "oversampling 2, n = 32": Case(periods=2.37, n=32, oversampling=2),
    "tetrahedra, n = 24": Case(boxes=6, periods=1.87, n=24, dim=3),
}


def reduction(quick: bool) -> Iterator[Row]:
    """First the case with a target, at the default ``n`` and ``tol``; then where it gains less."""
    case = Case(boxes=8, periods=5.37) if quick else Case()
    case.solved(case.mesh(1))  # compiles the coarse forms
    row, reduced, full = _compared(case)
    yield replace(row, measure=f"{row.measure}, default n = {full.n}", at_least=10)

    # The fine cells' error is of second order, so two sizes give the limit.
    corner = case.mesh(_SAMPLED_BOXES)
    finer = case.solved(corner, n=2 * full.n, tol=None)
    limit = (4 * _tensors(finer, finer) - _tensors(full, finer)) / 3
    ours, theirs = (np.abs(_tensors(p, finer) - limit).max() / limit.max() for p in (reduced, full))
    label = "the tensors' whole error, reduced / full"
    yield Row(label, ours / theirs, f"{ours:.1e} / {theirs:.1e}", at_most=1.1)

    for name, case in OTHERS.items():
        case = replace(case, boxes=max(2, case.boxes // 4)) if quick else case
        case.solved(case.mesh(1))
        row = _compared(case)[0]
        yield replace(row, measure=f"{row.measure}, {name}")


def _compared(case: Case) -> tuple[Row, rb.MultiscaleProblem, rb.MultiscaleProblem]:
    mesh, found = case.mesh(case.boxes), {}
    sides = (
        lambda: found.update(full=case.solved(mesh, tol=None)),
        lambda: found.update(reduced=case.solved(mesh)),
    )
    times = best_times(*sides, repeats=1)
    if max(times) < _SHORT:
        times = np.minimum(times, best_times(*sides, repeats=2)).tolist()
    reduced, full = found["reduced"], found["full"]
    row = ratio(f"full / reduced, {full.num_full_solves:,} elements", *times)
    detail = f"{row.detail}, {reduced.num_full_solves:,} full solves"
    return replace(row, detail=detail), reduced, full


def _tensors(problem: rb.MultiscaleProblem, part: rb.MultiscaleProblem) -> np.ndarray:
    """A problem's tensors in the elements of another, whose mesh is a part of its own."""
    centres, wanted = (p.tensor.function_space.tabulate_dof_coordinates() for p in (problem, part))
    return problem.tensor.x.array.reshape(len(centres), -1)[KDTree(centres).query(wanted)[1]]
