"""The exact certificate on images: the widths of its brackets, and what they cost."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np

import rb_dolfinx as rb
from benchmarks.measure import Row, best_times, evaluation, ratio


def sphere(n: int) -> rb.Cell:
    """A centred sphere of radius 0.4, as phase 1."""
    return rb.Cell.from_voxels((((_centres(n) - 0.5) ** 2).sum(axis=0) < 0.4**2).astype(int))


def gyroid(n: int) -> rb.Cell:
    """A sheet gyroid, as phase 0."""
    angles = 2 * np.pi * _centres(n)
    level = (np.sin(angles) * np.cos(np.roll(angles, -1, axis=0))).sum(axis=0)
    return rb.Cell.from_voxels((np.abs(level) >= 0.45).astype(int), void=1)


def conduction(cell: rb.Cell) -> rb.Conduction:
    """Conductivity 1, and 10 in the inclusion."""
    return rb.Conduction(cell, {phase: 10**phase for phase in cell.volume_fractions})


def elasticity(cell: rb.Cell) -> rb.Elasticity:
    """Young's modulus 1, and 10 in the inclusion."""
    return rb.Elasticity(cell, {p: rb.Isotropic(E=10**p, nu=0.3) for p in cell.volume_fractions})


def solves(quick: bool) -> Iterator[Row]:
    """The width of an exact solve, and its time over that of a plain one."""
    k = 2 if quick else 1
    cases = [
        (f"sphere {64 // k}³, conduction", conduction(sphere(64 // k)), 1.0),
        (f"gyroid {64 // k}³, conduction", conduction(gyroid(64 // k)), 4.5),
        (f"sphere {16 // k}³ refined, elasticity", elasticity(sphere(16 // k).refined()), 1.5),
        (f"gyroid {24 // k}³ refined, elasticity", elasticity(gyroid(24 // k).refined()), 18.0),
    ]
    for name, problem, width in cases:
        result, scalar = problem.solve(certificate="exact"), isinstance(problem, rb.Conduction)
        for entry, index in ({"k11": 0} if scalar else {"C11": 0, "C66": 5}).items():
            lower, upper = result.lower[index, index], result.tensor[index, index]
            percent, ends = 100 * (1 - lower / upper), f"[{lower:.5f}, {upper:.5f}]"
            yield Row(f"Width of {entry} in %, {name}", percent, ends, at_most=width)
        times = best_times(partial(problem.solve, certificate="exact"), problem.solve, repeats=5)
        yield ratio(f"Exact / plain solve, {name}", *times, at_most=4 if scalar else 10)


def online(quick: bool) -> Iterator[Row]:
    """The time of an exact bracket over that of a flux bracket, with bases of one size."""
    problem = rb.Conduction(sphere(8 if quick else 24), {0: 1, 1: "k"}, parameters={"k": (0.1, 10)})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rb.ToleranceWarning)
        exact = rb.train(problem, tol=1e-2, certificate="exact")
        flux = rb.train(problem, tol=0, max_size=exact.size, certificate="flux")
    times = best_times(evaluation(exact, 20_000), evaluation(flux, 20_000), repeats=9)
    yield ratio(f"Exact / flux bracket online, N = {exact.size}", *times, at_most=1.2)


def _centres(n: int) -> np.ndarray:
    return (np.indices((n, n, n)) + 0.5) / n
