"""The online stage: against pyMOR, against the full solve, and against the machine."""

from __future__ import annotations

import tracemalloc
from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

import rb_dolfinx as rb
from benchmarks.measure import (
    Row,
    best_times,
    evaluation,
    one_by_one,
    per_point,
    random_points,
    ratio,
)
from benchmarks.peer import Peer

# The full solve gets the best of these, as well as the automatic choice.
SOLVERS = (
    None,
    {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
    {
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "petsc",
        "pc_factor_mat_ordering_type": "nd",
    },
    {"pc_type": "gamg"},
)


@cache
def paper_model(n: int = 20, size: int = 20, certificate: str = "flux") -> rb.Model:
    """The paper's cell, trained to a fixed size."""
    problem = rb.library.rectangular_inclusion(n)
    return rb.train(problem, tol=0, max_size=size, certificate=certificate, progress=False)


def per_solve(problem: Any, count: int, solvers: Sequence[Any] = SOLVERS) -> float:
    """The time for each full solve, with preassembled terms and a kept symbolic factorization."""
    points, times = one_by_one(random_points(problem.parameters, count)), []
    for options in solvers:
        problem.solve(points[0], petsc_options=options)
        (time,) = best_times(
            lambda o=options: [problem.solve(p, petsc_options=o) for p in points], repeats=2
        )
        times.append(time / count)
    return min(times)


def against_pymor(quick: bool) -> Iterator[Row]:
    """The paper's cell with N = 20, for each full tensor."""
    count, problem = 10_000 if quick else 100_000, rb.library.rectangular_inclusion()
    sample, peer = random_points(problem.parameters, 10 if quick else 50), Peer(20)
    problem.solve(one_by_one(sample)[0])  # compiles the forms, which happens once for a machine

    def train(certificate: str) -> rb.Model:
        options = {"samples": sample, "certificate": certificate, "progress": False}
        return rb.train(rb.library.rectangular_inclusion(), tol=0, max_size=20, **options)

    (theirs,) = best_times(lambda: peer.train(one_by_one(sample), 20), repeats=1)
    (ours,) = best_times(lambda: train("residual"), repeats=2)
    yield ratio("Training, pyMOR / ours (residual bound)", theirs, ours, at_least=10)

    points, model = one_by_one(random_points(problem.parameters, 50)), paper_model()
    difference = max(np.abs(peer.tensor(p) - problem.solve(p).tensor).max() for p in points)
    yield Row("pyMOR's largest error, as a check of the peer", difference, "", at_most=0.1)
    plain, bounded, single, single_bounded = np.divide(
        best_times(
            lambda: [peer.tensor(point) for point in points],
            lambda: [peer.tensor(point, bound=True) for point in points],
            lambda: [model.evaluate(point, bounds=False).tensor for point in points],
            lambda: [model.evaluate(point).bound for point in points],
        ),
        len(points),
    )
    tensor, bracket = per_point(model, count, bounds=False), per_point(model, count)
    residual = per_point(paper_model(certificate="residual"), count)
    yield ratio("Tensor, pyMOR / ours", plain, tensor, at_least=500)
    yield ratio("With the flux bracket, pyMOR / ours", bounded, bracket, at_least=1000)
    yield ratio("With the residual bound, pyMOR / ours", bounded, residual, at_least=150)
    yield ratio("One point, pyMOR / ours", plain, single, at_least=10)
    yield ratio("One point with bounds, pyMOR / ours", bounded, single_bounded, at_least=10)


def kernel(quick: bool) -> Iterator[Row]:
    """What the bracket and the gradient add, and how far the kernel is from the machine's peak."""
    count, matrix = 10_000 if quick else 100_000, np.random.default_rng(0).random((1200, 1200))
    for size in (20, 40):
        model, order = paper_model(size=size), size + 2
        dgemm, *times = best_times(
            lambda: matrix @ matrix,
            evaluation(model, count, bounds=False),
            evaluation(model, count),
            partial(model.gradient, random_points(model.parameters, count)),
            repeats=15,
        )
        rate, (tensor, bracket, gradient) = 2 * len(matrix) ** 3 / dgemm, np.divide(times, count)
        # Assembling the lower triangle from the terms, then one Cholesky factorization.
        flops = model.num_terms * order * (order + 1) + order**3 / 3
        label = f"N = {size}: tensor / its flops at DGEMM's {rate / 1e9:.0f} Gflop/s"
        yield ratio(label, tensor, flops / rate, at_most=6)
        yield ratio(f"N = {size}: with the bracket / tensor", bracket, tensor, at_most=3)
        yield ratio(f"N = {size}: gradient / tensor", gradient, tensor, at_most=3)


def large_batches(quick: bool) -> Iterator[Row]:
    """Time in proportion to the points, and bounded work space."""
    count, model = 100_000 if quick else 1_000_000, paper_model()
    large, small = best_times(evaluation(model, count), evaluation(model, count // 10))
    yield ratio(f"{count:,} points / a tenth of them", large, small, at_most=12)
    mu = random_points(model.parameters, count)
    tracemalloc.start()
    result = model.evaluate(mu)
    results = sum(array.nbytes for array in (result.tensor, result.lower, result.bound))
    extra = tracemalloc.get_traced_memory()[1] - results
    tracemalloc.stop()
    yield Row("Their memory beyond inputs and results, MB", extra / 1e6, "", at_most=300)


def against_the_full_solve(quick: bool) -> Iterator[Row]:
    """Each tensor with its bracket, against our own finite-element solve."""
    count = 10_000 if quick else 100_000
    for n, target in ((20, 100), (64, 2000)):
        solve = per_solve(rb.library.rectangular_inclusion(n), 10)
        online = per_point(paper_model(n), count)
        yield ratio(f"Paper's cell, n = {n}: full solve / online", solve, online, at_least=target)

    cases = [("Disc", rb.library.disc(), count, 200)]
    if not quick:
        cases.append(("3D lattice", rb.library.strut_lattice("elasticity", dim=3), 1000, 1000))
    for name, problem, points, target in cases:
        model, solve = rb.train(problem, progress=False), per_solve(problem, 2, SOLVERS[:2])
        label = f"{name} (N = {model.size}): full solve"
        yield ratio(f"{label} / tensor", solve, per_point(model, points, False), at_least=target)
        yield ratio(f"{label} / with bracket", solve, per_point(model, points))

    labels = np.pad(np.ones((10, 10), int), 5)
    ranges = {"kx": (0.1, 10), "ky": (0.1, 10)}
    fibre = {0: 1, 1: [["kx", 0], [0, "ky"]]}
    for name, problem in (
        ("Two parameters", rb.Conduction(rb.Cell.from_voxels(labels), fibre, parameters=ranges)),
        (
            "One parameter",
            rb.Conduction(
                rb.Cell.from_voxels(labels), {0: 1, 1: "kx"}, parameters={"kx": (0.1, 10)}
            ),
        ),
    ):
        paper = paper_model()
        model = rb.train(problem, tol=paper.reached, progress=False)
        label = f"{name} (N = {model.size}), as accurate: paper's cell / it"
        yield ratio(label, per_point(paper, count), per_point(model, count), at_least=3)
