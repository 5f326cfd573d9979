"""Random microstructures: the mean tensor of many cells, with its two errors apart.

1. The inclusion [b1, c1] × [b2, c2] and its conductivity 1 + theta are drawn uniformly from their
   ranges.
2. A cell has 25 sites, and between 0 and 25 of them hold a disc. Each disc has a conductivity of
   its own, uniform from 2 to 10, in a matrix of 1. An empty site is a disc that conducts like the
   matrix, so one model with 25 parameters serves any number of them.

Every sample's finite-element tensor lies between `lower` and `tensor`, and so

    mean(lower) - sampling error  ≤  E[A*]  ≤  mean(tensor) + sampling error.

The width mean(tensor - lower), the reduction error, is proven. The sampling error is the 95%
confidence interval 1.96 std / sqrt(samples). E[A*] is the mean over periodic media, each made of
one random cell; it is not the effective tensor of one medium in which the cells differ.
"""

import time
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from display import COMM, flags, gather, save, say

import rb_dolfinx as rb

SITES, PIXELS, RADIUS = 5, 12, 0.35  # along each axis; across a site; in sites


def discs() -> np.ndarray:
    """An image in which the matrix is 0, and the discs are numbered from 1."""
    within, site = np.modf((np.indices((SITES * PIXELS,) * 2) + 0.5) / PIXELS)
    numbers = 1 + SITES * site[0] + site[1]
    return np.where(np.hypot(*within - 0.5) < RADIUS, numbers, 0).astype(int)


def study(problem: rb.Conduction, mu: dict[str, np.ndarray], tol: float) -> dict[str, Any]:
    """Train, evaluate every sample, and print the mean with its errors."""
    start = time.perf_counter()
    model = rb.train(problem, tol=tol)
    seconds = time.perf_counter() - start
    result = model.evaluate({k: np.array_split(v, COMM.size)[COMM.rank] for k, v in mu.items()})
    tensors, bounds = gather(result.tensor), gather(result.bound)

    mean, reduction = tensors.mean(axis=0), bounds.mean(axis=0)
    sampling = 1.96 * tensors.std(axis=0, ddof=1) / np.sqrt(len(tensors))
    say(
        f"  Training with {len(mu)} parameters took {seconds:.1f} s: {model.size} basis functions, "
        f"and a relative bound of {model.reached:.1e}.",
        f"  The mean of {len(tensors):,} samples:",
        "             mean  sampling  reduction",
    )
    for i, j in [(0, 0), (1, 1), (0, 1)]:
        say(f"  A{i}{j} {mean[i, j]:11.6f}  {sampling[i, j]:8.1e}  {reduction[i, j]:9.1e}")
    figures = {"mean": mean, "sampling": sampling, "reduction": reduction}
    return figures | {"problem": problem, "mu": mu, "tensors": tensors, "bounds": bounds}


def main(samples: int = 1_000_000, n: int = 20, tol: float = 1e-4) -> dict[str, Any]:
    random = np.random.default_rng(0)
    say("One inclusion of random shape")
    problem = rb.library.rectangular_inclusion(n)
    mu = {name: random.uniform(*ends, samples) for name, ends in problem.parameters.items()}
    one = study(problem, mu, tol)

    say(f"Up to {SITES**2} inclusions")
    labels, names = discs(), [f"k{label}" for label in range(1, SITES**2 + 1)]
    materials, ranges = dict(enumerate([1.0, *names])), dict.fromkeys(names, (1, 10))
    problem = rb.Conduction(rb.Cell.from_voxels(labels), materials, parameters=ranges)
    counts = random.integers(len(names) + 1, size=max(samples // 50, 100))
    present = random.permuted(np.arange(len(names)) < counts[:, None], axis=1)
    values = np.where(present, random.uniform(2, 10, present.shape), 1.0)
    many = study(problem, dict(zip(names, values.T, strict=True)), tol=1e-2)

    figure, ((spread, errors), (cell, growth)) = plt.subplots(2, 2, figsize=(10, 7.6))
    entry, bounds, mean = one["tensors"][:, 0, 0], one["bounds"][:, 0, 0], one["mean"][0, 0]
    spread.hist(entry, bins=100, density=True)
    spread.axvline(mean, color="black", label=f"mean {mean:.4f}")
    spread.set(title=f"One inclusion: {samples:,} samples", xlabel="$A^*_{00}$", ylabel="density")
    sizes = np.geomspace(10, samples, 60).round().astype(int)
    errors.loglog(sizes, [1.96 * entry[:m].std(ddof=1) / m**0.5 for m in sizes], label="sampling")
    errors.loglog(sizes, [bounds[:m].mean() for m in sizes], label="reduction")
    errors.set(title="The errors of their mean", xlabel="samples")
    errors.grid(alpha=0.3)
    for ax in (spread, errors):
        ax.legend()

    shown = np.abs(counts - 17).argmin()
    image = cell.imshow(np.r_[1.0, values[shown]][labels].T, origin="lower", extent=(0, 1, 0, 1))
    cell.set(title=f"A cell with {counts[shown]} inclusions", xlabel="$y_0$", ylabel="$y_1$")
    figure.colorbar(image, label="conductivity")
    growth.plot(counts, many["tensors"][:, 0, 0], "_", alpha=0.3)
    growth.set(title=f"{len(counts):,} such cells", xlabel="inclusions", ylabel="$A^*_{00}$")
    save(figure, "random")
    return {"one": one, "many": many | {"counts": counts}}


if __name__ == "__main__":
    main(**flags(__doc__, samples=(1_000_000, "cells with one inclusion; a fiftieth have many")))
