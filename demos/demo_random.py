"""A random microstructure: the mean tensor of a million cells, with its two errors apart.

The inclusion [b1, c1] × [b2, c2] and its conductivity 1 + theta are drawn uniformly from their
ranges. Every sample's finite-element tensor lies between `lower` and `tensor`, and so

    mean(lower) - sampling error  ≤  E[A*]  ≤  mean(tensor) + sampling error.

The width mean(tensor - lower), the reduction error, is proven. The sampling error is the 95%
confidence interval 1.96 std / sqrt(samples). E[A*] is the mean over periodic media, each made of
one random cell; it is not the effective tensor of one medium in which the cells differ.
"""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from display import COMM, flags, gather, save, say

import rb_dolfinx as rb


def main(samples: int = 1_000_000, n: int = 20, tol: float = 1e-4) -> dict[str, Any]:
    model = rb.train(rb.library.rectangular_inclusion(n), tol=tol)
    random = np.random.default_rng(0)
    mu = {name: random.uniform(*ends, samples) for name, ends in model.parameters.items()}
    result = model.evaluate({k: np.array_split(v, COMM.size)[COMM.rank] for k, v in mu.items()})
    tensors, bounds = gather(result.tensor), gather(result.bound)

    mean, reduction = tensors.mean(axis=0), bounds.mean(axis=0)
    sampling = 1.96 * tensors.std(axis=0, ddof=1) / np.sqrt(samples)
    say(model, f"The mean of {samples:,} samples:", "             mean  sampling  reduction")
    for i, j in [(0, 0), (1, 1), (0, 1)]:
        say(f"  A{i}{j} {mean[i, j]:11.6f}  {sampling[i, j]:8.1e}  {reduction[i, j]:9.1e}")

    figure, (spread, errors) = plt.subplots(1, 2, figsize=(10, 3.9))
    entry = tensors[:, 0, 0]
    spread.hist(entry, bins=100, density=True)
    spread.axvline(mean[0, 0], color="black", label=f"mean {mean[0, 0]:.4f}")
    spread.set(title=f"{samples:,} certified samples", xlabel="$A^*_{00}$", ylabel="density")
    counts = np.geomspace(10, samples, 60).round().astype(int)
    errors.loglog(counts, [1.96 * entry[:m].std(ddof=1) / m**0.5 for m in counts], label="sampling")
    errors.loglog(counts, [bounds[:m, 0, 0].mean() for m in counts], label="reduction")
    errors.set(title="The errors of the mean", xlabel="samples")
    errors.grid(alpha=0.3)
    for ax in (spread, errors):
        ax.legend()
    save(figure, "random")
    return {"mean": mean, "sampling": sampling, "reduction": reduction}


if __name__ == "__main__":
    main(**flags(__doc__, samples=(1_000_000, "the number of random cells")))
