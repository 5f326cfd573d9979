"""The three certificates against the errors that they bound, on Boyaval's cell.

With A_N the reduced tensor, A_h the finite-element tensor and A the continuous problem's:

    residual   A_N - G / α  ≤  A_h  ≤  A_N       G: the residuals' Gram matrix; α: coercivity
    flux       Mᵀ B⁻¹ M     ≤  A_h  ≤  A_N       fluxes in discrete equilibrium, with means M
    exact      Mᵀ B⁻¹ M     ≤  A    ≤  A_N       fluxes that are divergence-free

B is the fluxes' complementary energy. A itself is unknown, so a mesh four times finer stands in
for it; that understates the error a little.

Run with `./run demo certificates`.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure

import rb_dolfinx as rb

COLOURS = {"residual": "#d55e00", "flux": "#0072b2", "exact": "#009e73"}

Curves = dict[str, tuple[np.ndarray, np.ndarray]]


def full_tensors(problem: rb.Conduction, mu: dict[str, np.ndarray]) -> np.ndarray:
    """One finite-element solve for each point."""
    rows = zip(*mu.values(), strict=True)
    return np.array([problem.solve(dict(zip(mu, row, strict=True))).tensor for row in rows])


def width_and_error(result: rb.Result, truth: np.ndarray) -> tuple[float, float]:
    """The worst relative bound, and the worst relative error on the diagonal."""
    errors = 1 - np.einsum("pii->pi", truth) / np.einsum("pii->pi", result.tensor)
    return result.relative_bound.max(), errors.max()


def draw(curves: Curves, path: Path) -> None:
    """Each bound as a line, and its true error dashed."""
    figure = Figure(figsize=(7.5, 4.8), layout="constrained")
    axes = figure.subplots()
    for kind, (width, error) in curves.items():
        sizes = np.arange(2, 2 + len(width))
        truth = "continuous problem" if kind == "exact" else "full solve"
        axes.semilogy(sizes, width, color=COLOURS[kind], label=f"{kind}: bound")
        axes.semilogy(sizes, error, "--", color=COLOURS[kind], label=f"error against the {truth}")
    axes.set(xlabel="basis functions", ylabel="worst relative value on the diagonal")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=3, fontsize="small", frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)


def main(
    n: int = 20, max_size: int = 60, points: int = 100, output: Path = Path("results")
) -> Curves:
    """Train a model with each certificate, and return its widths and errors from size 2 on."""
    problem = rb.library.rectangular_inclusion(n)
    random = np.random.default_rng(1)
    mu = {name: random.uniform(*ends, points) for name, ends in problem.parameters.items()}
    discrete = full_tensors(problem, mu)
    continuous = full_tensors(rb.library.rectangular_inclusion(4 * n), mu)

    curves = {}
    for kind in COLOURS:
        model = rb.train(problem, tol=0, max_size=max_size, certificate=kind, progress=False)
        truth = continuous if kind == "exact" else discrete
        results = (model.evaluate(mu, size=size) for size in range(2, model.size + 1))
        width, error = np.transpose([width_and_error(result, truth) for result in results])
        curves[kind] = width, error
        if MPI.COMM_WORLD.rank == 0:
            print(f"{kind:>8}, N = {model.size}: bound {width[-1]:.1e}, error {error[-1]:.1e}")
    if MPI.COMM_WORLD.rank == 0:
        draw(curves, output / "certificates.png")
        print(f"Wrote {output / 'certificates.png'}")
    return curves


if __name__ == "__main__":
    main()
