"""The online stage: against pyMOR, against the full solve, and against the machine."""

from __future__ import annotations

import tracemalloc
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from operator import attrgetter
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


def true_error(tensors: Any, truths: np.ndarray) -> float:
    """The worst relative error on the diagonal. pyMOR's other entries are of first order only."""
    return float(np.abs(np.einsum("pii->pi", tensors) / np.einsum("pii->pi", truths) - 1).max())


def against_pymor(quick: bool) -> Iterator[Row]:
    """The paper's cell, with the smallest basis of ours that is as accurate as pyMOR's."""
    count, trained_on, size = (10_000, 10, 6) if quick else (100_000, 50, 20)
    problem, peer = rb.library.rectangular_inclusion(), Peer(20)
    drawn = random_points(problem.parameters, 5 * trained_on)
    sample = {name: values[:trained_on] for name, values in drawn.items()}
    fresh = {name: values[trained_on:] for name, values in drawn.items()}
    points = one_by_one(fresh)
    truths = np.array([problem.solve(point).tensor for point in points])

    (training,) = best_times(lambda: peer.train(one_by_one(sample), size), repeats=1)
    tensors, widths = map(np.array, zip(*map(peer.bracket, points), strict=True))
    error = true_error(tensors, truths)
    yield Row(f"pyMOR, N = {size} for each direction: true error", error, "", at_most=0.1)
    yield Row("  its bound's relative width", (widths / np.einsum("pii->pi", tensors)).max(), "")
    if not np.allclose(peer.tensors(fresh), tensors, rtol=0, atol=1e-10):
        raise RuntimeError("The batch on pyMOR's matrices disagrees with pyMOR.")

    def train(certificate: str, max_size: int) -> rb.Model:
        options = {"samples": sample, "certificate": certificate, "progress": False}
        return rb.train(rb.library.rectangular_inclusion(), tol=0, max_size=max_size, **options)

    models = {}
    for name in ("flux", "residual"):
        large = train(name, 4 * size)
        sizes = range(1, large.size + 1)
        errors = {n: true_error(large.evaluate(fresh, size=n).tensor, truths) for n in sizes}
        models[name] = model = train(name, min(n for n in sizes if errors[n] <= error))
        result = model.evaluate(fresh)
        label = f"Ours, {name} certificate, N = {model.size}: true error"
        yield Row(label, true_error(result.tensor, truths), "", at_most=error)
        yield Row("  its bracket's relative width", result.relative_bound.max(), "")

    (ours,) = best_times(partial(train, "residual", models["residual"].size), repeats=2)
    yield ratio("Training, pyMOR / ours (residual bound)", training, ours, at_least=10)
    yield from _online_against(peer, models["flux"], models["residual"], points[:50], count)


def _online_against(
    peer: Peer, flux: rb.Model, residual: rb.Model, points: Sequence[Any], count: int
) -> Iterator[Row]:
    def loop(action: Callable[[Any], object]) -> Callable[[], object]:
        return lambda: [action(point) for point in points]

    plain, bounded = loop(peer.tensor), loop(peer.bracket)
    for name, theirs, model, bounds, target in (
        ("Tensor", plain, flux, False, 500),
        ("With the flux bracket", bounded, flux, True, 1000),
        ("With the residual bound", bounded, residual, True, 150),
    ):
        read = attrgetter("bound" if bounds else "tensor")
        single = loop(lambda mu, m=model, b=bounds, read=read: read(m.evaluate(mu, bounds=b)))
        batches = (evaluation(kernel, count, bounds) for kernel in (model, model.compiled()))
        *loops, batch, compiled = best_times(theirs, single, *batches, repeats=7)
        their_point, our_point = np.divide(loops, len(points))
        yield ratio(f"{name}, one point: pyMOR / ours", their_point, our_point, at_least=10)
        yield ratio("  pyMOR's loop / our batch", their_point, batch / count, at_least=target)
        yield ratio("  the same, compiled", their_point, compiled / count, at_least=target)

    by_hand = partial(peer.tensors, random_points(flux.parameters, count))
    times = np.divide(best_times(by_hand, evaluation(flux, count, bounds=False)), count)
    yield ratio("Tensor, a NumPy batch on pyMOR's matrices / our batch", *times)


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
