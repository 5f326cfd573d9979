"""The compiled kernel: against NumPy's, against the machine, and against pyMOR."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

import numpy as np

import rb_dolfinx as rb
from benchmarks.measure import Row, best_times, evaluation, one_by_one, random_points, ratio
from benchmarks.online import paper_model
from benchmarks.peer import Peer

SIZES = (20, 40)
FIRST_USE = """
import sys, time
import rb_dolfinx as rb

model = rb.load(sys.argv[1])
mu = {name: [low, high] for name, (low, high) in model.parameters.items()}
start = time.perf_counter()
model = model.compiled()
model.evaluate(mu), model.gradient(mu)
print(time.perf_counter() - start)
"""


@cache
def lattice_model(quick: bool) -> rb.Model:
    """A 3D elastic model, with about 200 basis functions at the full size."""
    problem = rb.library.strut_lattice("elasticity", dim=3, n=6 if quick else 30)
    return rb.train(problem, progress=False, **({"tol": 0, "max_size": 30} if quick else {}))


def kernel(quick: bool) -> Iterator[Row]:
    """Batches through the whole of ``evaluate``."""
    count, matrix = 10_000 if quick else 100_000, np.random.default_rng(0).random((1200, 1200))
    for size in SIZES:
        model, order, label = paper_model(size=size), size + 2, f"N = {size}:"
        fast, mu = model.compiled(), random_points(model.parameters, count)
        dgemm, *times = best_times(
            lambda: matrix @ matrix,
            evaluation(fast, count, bounds=False),
            evaluation(model, count),
            evaluation(fast, count),
            evaluation(model.compiled(threads=2), count),
            partial(model.gradient, mu),
            partial(fast.gradient, mu),
            repeats=9,
        )
        tensor, plain, bracket, threaded, *gradients = np.divide(times, count)
        rate = 2 * len(matrix) ** 3 / dgemm
        # Assembling the lower triangle from the terms, then one factorization.
        flops = model.num_terms * order * (order + 1) + order**3 / 3
        peak = f"{label} compiled tensor / its flops at DGEMM's {rate / 1e9:.0f} Gflop/s"
        yield ratio(f"{label} with the bracket, NumPy / compiled", plain, bracket, at_least=4)
        yield ratio(peak, tensor, flops / rate, at_most=2)
        yield ratio(f"{label} one thread / two", bracket, threaded, at_least=1.7)
        yield ratio(f"{label} gradient, NumPy / compiled", *gradients)

    model, count = lattice_model(quick), 1000
    for bounds, what in ((False, "tensor"), (True, "with bracket")):
        times = best_times(*(evaluation(m, count, bounds) for m in (model, model.compiled())))
        label = f"3D lattice (N = {model.size}), {what}: NumPy / compiled"
        yield ratio(label, *np.divide(times, count), at_least=2)


def one_point(quick: bool) -> Iterator[Row]:
    """One point with its bracket, given as plain numbers."""
    for size in SIZES:
        peer, model = Peer(20), paper_model(size=size).compiled()
        points = one_by_one(random_points(model.parameters, 50))
        peer.train(points[:10] if quick else points, size)
        # Ours takes as long as one call of theirs, so it needs more calls to warm the caches.
        theirs, ours = best_times(
            lambda peer=peer, points=points: [peer.bracket(p) for p in points],
            lambda model=model, points=points * 20: all(
                model.evaluate(p).bound is not None for p in points
            ),
        )
        label = f"N = {size}: one point with its bracket, pyMOR / compiled"
        yield ratio(label, theirs / len(points), ours / (20 * len(points)), at_least=200)


def compile_times(quick: bool) -> Iterator[Row]:
    """From `Model.compiled` to a first bracket and gradient, in a new process."""
    for model in (paper_model(), lattice_model(quick)):
        with tempfile.TemporaryDirectory() as folder:
            model.save(path := Path(folder, "model.npz"))
            command = [sys.executable, "-c", FIRST_USE, path]
            for state in ("an empty", "a filled"):
                output = subprocess.check_output(
                    command, env=os.environ | {"XDG_CACHE_HOME": folder}
                )
                label = f"N = {model.size}: seconds to compile, with {state} cache"
                yield Row(label, float(output), "", at_most=5)
