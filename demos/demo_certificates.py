"""The three certificates against the errors that they bound, on Boyaval's cell.

With A_N the reduced tensor, A_h the finite-element tensor and A the continuous problem's:

    residual   A_N - G / α  ≤  A_h  ≤  A_N       G: the residuals' Gram matrix; α: coercivity
    flux       Mᵀ B⁻¹ M     ≤  A_h  ≤  A_N       fluxes in discrete equilibrium, with means M
    exact      Mᵀ B⁻¹ M     ≤  A    ≤  A_N       fluxes that are divergence-free

B is the fluxes' complementary energy. A itself is unknown, so a mesh four times finer stands in
for it; that understates the error a little.

A second picture has the exact bracket of full solves in 3D, as the voxels of a gyroid are refined.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure

import rb_dolfinx as rb

COLOURS = {"residual": "#d55e00", "flux": "#0072b2", "exact": "#009e73"}

Curves = dict[str, tuple[np.ndarray, np.ndarray]]
Brackets = dict[tuple[str, str], tuple[np.ndarray, float]]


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


def gyroid(n: int) -> np.ndarray:
    """The voxels of a sheet gyroid."""
    x, y, z = 2 * np.pi * (np.indices((n, n, n)) + 0.5) / n
    return np.abs(np.sin(x) * np.cos(y) + np.sin(y) * np.cos(z) + np.sin(z) * np.cos(x)) < 0.6


def closing_brackets(solid: np.ndarray, levels: int) -> Brackets:
    """For two problems: the ends of the first entry's bracket on ever finer voxels, and its value.

    The porous gyroid has no closed form, so `mesh_error` gives its value. Filled with a phase of
    the same shear modulus, it has Hill's: 1 / C11 is the mean of 1 / (λ + 2μ).
    """
    lame = np.array([0.2, 20.0])  # λ, with μ = 1
    phases = {
        phase: rb.Isotropic(E=(3 * own + 2) / (own + 1), nu=own / (2 * own + 2))
        for phase, own in enumerate(lame)
    }
    porous, filled = rb.Cell.from_voxels(solid, void=0), rb.Cell.from_voxels(solid)
    coarsest = rb.Conduction(porous, {1: 1.0})
    estimate = (coarsest.solve().tensor - coarsest.mesh_error())[0, 0]
    hill = 1 / np.mean(1 / (lame[solid.astype(int)] + 2))

    ends = []
    for level in range(levels):
        if level:
            porous, filled = porous.refined(), filled.refined()
        problems = rb.Conduction(porous, {1: 1.0}), rb.Elasticity(filled, phases)
        solutions = (problem.solve(tol=1e-6, certificate="exact") for problem in problems)
        ends.append([(solution.lower[0, 0], solution.tensor[0, 0]) for solution in solutions])
    conduction, elasticity = np.transpose(ends, (1, 2, 0))
    return {
        ("Porous: $k_{11}$", "mesh_error's estimate"): (conduction, estimate),
        ("Filled: $C_{11}$", "Hill's exact value"): (elasticity, hill),
    }


def draw_brackets(solid: np.ndarray, brackets: Brackets, path: Path) -> None:
    """The cell, and each bracket around its true value."""
    figure, colour = Figure(figsize=(11, 3.7), layout="constrained"), COLOURS["exact"]
    cell = figure.add_subplot(1, 3, 1, projection="3d")
    cell.voxels(solid, facecolors="#c9d4dc", edgecolors="#51606b", linewidth=0.2)
    cell.set(title=f"A gyroid of {len(solid)}³ voxels", box_aspect=(1, 1, 1))
    cell.set_axis_off()
    for place, ((title, source), ((lower, upper), value)) in enumerate(brackets.items(), 2):
        axes, levels = figure.add_subplot(1, 3, place), np.arange(len(lower))
        axes.fill_between(levels, lower, upper, color=colour, alpha=0.15)
        axes.plot(levels, upper, "v-", color=colour, label="tensor")
        axes.axhline(value, color="black", linestyle="--", linewidth=1, label=source)
        axes.plot(levels, lower, "^-", color=colour, label="lower")
        axes.set_xticks(levels, [f"{len(solid) * 2**level}³" for level in levels])
        axes.set(title=title, xlabel="the same voxels, refined")
        axes.legend(frameon=False, fontsize="small")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main_3d(n: int = 12, levels: int = 3, output: Path = Path("results")) -> Brackets:
    """Bracket the exact tensors of a gyroid of n³ voxels, on ``levels`` grids."""
    solid = gyroid(n)
    brackets = closing_brackets(solid, levels)
    if MPI.COMM_WORLD.rank == 0:
        draw_brackets(solid, brackets, output / "certificates-3d.png")
        print(f"Wrote {output / 'certificates-3d.png'}")
    return brackets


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
    from display import flags

    options = flags(
        __doc__,
        n=(20, "elements along a side of the paper's cell"),
        levels=(3, "grids of the gyroid, each twice as fine as the last"),
    )
    main(options["n"])
    main_3d(levels=options["levels"])
