"""Permeability on meshes: the reduced models against the full solve, and how that scales."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

import rb_dolfinx as rb
from benchmarks.measure import Row, best_times, per_point, ratio

# Permeabilities by solid fraction, from Sangani and Acrivos (1982) and Zick and Homsy (1982), as
# Basilisk's tests quote them.
DISCS = {0.1: 1 / 24.83, 0.3: 1 / 102.90, 0.5: 1 / 532.55}
SPHERES = {
    fraction: 1 / (6 * np.pi * np.cbrt(3 * fraction / (4 * np.pi)) * drag)
    for fraction, drag in {0.125: 4.292, 0.343: 15.4}.items()
}


def models(quick: bool) -> Iterator[Row]:
    """The library's cells, with their defaults."""
    cases = [(rb.library.disc, DISCS, 0.5), (rb.library.sphere, SPHERES, 2)]
    for make, table, percent in cases[: 1 if quick else 2]:
        problem, label = make("stokes"), f"{make.__name__}:"
        model = rb.train(problem, progress=False)
        found = model.evaluate({"fraction": [*table]}).tensor[:, 0, 0]
        error = 100 * np.abs(found / [*table.values()] - 1).max()
        yield Row(
            f"{label} error against the table, %", error, f"N = {model.size}", at_most=percent
        )
        (full,) = best_times(partial(problem.solve, {"fraction": 0.3}), repeats=3)
        reduced = per_point(model, 1000 if quick else 10_000)
        yield ratio(f"{label} full solve / reduced, with its bracket", full, reduced, at_least=1000)


def scaling(quick: bool) -> Iterator[Row]:
    """MINRES with the block preconditioner, on a mesh that is twice as fine."""
    problems = [rb.library.sphere("stokes", n=n) for n in ((1, 2) if quick else (3, 6))]
    options = {"tol": 1e-6, "petsc_options": {"pc_type": "gamg"}}
    solves = (partial(problem.solve, {"fraction": 0.3}, **options) for problem in problems)
    coarse, fine = best_times(*solves, repeats=1)
    yield ratio("sphere: full solve, 7 times the elements", fine, coarse, at_most=14)


GROUPS = {"stokes": models, "stokes-scaling": scaling}
