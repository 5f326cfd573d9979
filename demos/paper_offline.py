"""The paper's section 4.2: bounds, true errors and effectivities against N."""

import matplotlib.pyplot as plt
import numpy as np
from display import save, say
from paper_setting import corrector_errors, each, uniform_sample

import rb_dolfinx as rb


def study(problem: rb.Conduction, model: rb.Model, count: int) -> dict[str, np.ndarray]:
    """Test the model on ``count`` fresh points. Each array has one row for each size."""
    sizes = list(range(2, model.size + 1))
    training, test = uniform_sample(problem, seed=0), uniform_sample(problem, seed=1, count=count)
    full = np.array([problem.solve(mu).tensor.diagonal() for mu in each(test)])
    results = [model.evaluate(test, size=size) for size in sizes]
    errors = np.array([r.tensor.diagonal(axis1=1, axis2=2) for r in results]) - full
    bounds = np.array([r.bound.diagonal(axis1=1, axis2=2) for r in results])
    correctors = [corrector_errors(problem, model, mu, sizes) for mu in each(test)]
    curves = {
        "training": np.array(
            [model.evaluate(training, size=n).relative_bound.max() for n in sizes]
        ),
        "test": np.array([result.relative_bound.max() for result in results]),
        "corrector": np.max([error for error, _ in correctors], axis=(0, 2)),
        # The paper's measure, which is large where theta is near 0 and the corrector vanishes.
        "share": np.max([error / norm for error, norm in correctors], axis=(0, 2)),
        "output": (errors / full).max(axis=(1, 2)),
        # The output's error is the squared energy norm of the corrector's.
        "effectivity": np.sqrt(bounds / errors).reshape(len(sizes), -1),
    }
    low, median, high = np.percentile(curves["effectivity"], [0, 50, 100])
    say(
        f"  worst relative bound: {curves['training'][-1]:.1e} on the training sample, "
        f"{curves['test'][-1]:.1e} on the test sample",
        f"  worst true error: {curves['corrector'][-1]:.1e} for the correctors in H1, "
        f"{curves['output'][-1]:.1e} of the outputs' value",
        f"  effectivity for the correctors in energy: {low:.2f} to {high:.1f}, median {median:.2f}",
    )
    _draw(sizes, curves)
    return curves


def _draw(sizes: list[int], curves: dict[str, np.ndarray]) -> None:
    figure, (bound, error, ratio) = plt.subplots(1, 3, figsize=(12, 4.3))
    bound.semilogy(sizes, curves["training"], "o-", label="training sample")
    bound.semilogy(sizes, curves["test"], "s-", label="test sample")
    bound.set_title("Worst relative bound of $A^*_{ii}$")
    error.semilogy(sizes, curves["corrector"], "o-", label="correctors in $H^1$")
    error.semilogy(sizes, curves["share"], ":", color="C0", label=r"correctors, over $\|w_i\|$")
    error.semilogy(sizes, curves["output"], "s-", label="outputs $A^*_{ii}$, relative")
    error.set_title("Worst true error on the test sample")
    low, median, high = np.percentile(curves["effectivity"], [0, 50, 100], axis=1)
    ratio.fill_between(sizes, low, high, alpha=0.25, label="range")
    ratio.plot(sizes, median, "o-", label="median")
    ratio.set(title="Effectivity for the correctors, in energy", ylim=(1, None))
    for ax in (bound, error, ratio):
        ax.set(xlabel="basis size $N$", xticks=sizes[::2])
        ax.grid(alpha=0.3)
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=2, frameon=False)
    save(figure, "paper_convergence")
