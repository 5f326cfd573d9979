"""The homogenized solution and its reconstruction, against solves that resolve every inclusion."""

import matplotlib.pyplot as plt
import numpy as np
import resolved
import ufl
from display import gather, save, say, show
from dolfinx import fem, mesh
from paper_setting import grading, homogenized, square

import rb_dolfinx as rb
from rb_dolfinx.runtime import compat


def study(
    problem: rb.Conduction, model: rb.Model, delta: float, periods: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """The three errors for each ε = 1 / periods, and their rates between the last two."""
    macro = homogenized(model, delta, 4 * periods[-1])
    say("", "Against a resolved solve u, with r = u* + eps sum w_i d_i u*")
    say("    eps  triangles  |u - u*|_L2  |grad(u - r)|_L2  |grad(u - u*)|_L2")
    errors = []
    for count in periods:
        fine, conductivity = _microstructure(problem, delta, count)
        u = resolved.solve(fine, conductivity)
        smooth = resolved.transfer(macro.u, u.function_space)
        gradient = macro.reconstruct(fine, epsilon=1 / count).gradient
        misses = u - smooth, ufl.grad(u) - gradient, ufl.grad(u - smooth)
        errors.append([resolved.norm(miss) for miss in misses])
        size = fine.topology.index_map(2).size_global
        say("  {:5.3g} {:10,} {:12.2e} {:17.2e} {:18.2e}".format(1 / count, size, *errors[-1]))
        if count == periods[(len(periods) - 1) // 2]:
            figure = _gradients(smooth, gradient, u, count)
    rates = np.log(np.divide(*errors[-2:])) / np.log(periods[-1] / periods[-2])
    say("   rate {:23.2f} {:17.2f} {:18.2f}".format(*rates))
    share = macro.error_bound / macro.energy_norm
    say(f"  theory {1:22} {0.5:17} {0:18}")
    say(f"  The reduction changes u* by at most {share:.1e} in energy.")
    save(figure, "paper_reconstruction")
    _draw_macro(macro, 1 / np.array(periods), np.array(errors))
    return np.array(errors), rates


def _microstructure(
    problem: rb.Conduction, delta: float, count: int
) -> tuple[mesh.Mesh, np.ndarray]:
    """count × count copies of the cell's grid, bent to follow the graded inclusions."""
    axis = np.unique(problem.cell.mesh.geometry.x[:, 0].round(12))
    n, mu = len(axis) - 1, grading(delta)
    fine = square(n * count)
    x = fine.geometry.x.T
    within = np.interp(resolved.centres(fine)[:2] * count % 1, np.linspace(0, 1, n + 1), axis)
    inside = (np.abs(within - 0.5) < 0.25).all(axis=0)
    period, index = np.divmod(np.rint(x[:2] * n * count).astype(int), n)
    y = axis[index]
    low, high = (np.interp(y, [0, 0.25, 0.75, 1], hat) for hat in np.eye(4)[1:3])
    for _ in range(12):  # a node's place depends on μ there: iterate to the fixed point
        b, c = (np.array([mu[f"{name}{k}"](x) for k in (1, 2)]) for name in "bc")
        x[:2] = (period + y + low * (b - 0.25) + high * (c - 0.75)) / count
    return fine, 1 + inside * mu["theta"](resolved.centres(fine))


def _gradients(
    smooth: fem.Function, reconstructed: fem.Function, u: fem.Function, count: int
) -> plt.Figure:
    fine, space = u.function_space.mesh, reconstructed.function_space
    cells = np.arange(fine.topology.index_map(2).size_local, dtype=np.int32)
    corners = gather(fine.geometry.x[compat.cell_nodes(fine)[cells], :2]).reshape(-1, 2)
    triangles = np.arange(len(corners)).reshape(-1, 3)
    panels = {
        "Homogenized": ufl.grad(smooth),
        "Reconstructed": reconstructed,
        f"Resolved, {count} × {count} inclusions": ufl.grad(u),
    }
    figure, axes = plt.subplots(1, 3, figsize=(12.5, 4.1))
    for ax, (title, field) in zip(axes, panels.items(), strict=True):
        values = compat.Expression(field, compat.interpolation_points(space)).eval(fine, cells)
        size = gather(np.linalg.norm(values[:, 0], axis=1))
        image = ax.tripcolor(*corners.T, triangles, facecolors=size, cmap="magma", vmin=0, vmax=5)
        ax.set(aspect="equal", xlim=(0, 1), ylim=(0, 1), xticks=[], yticks=[])
        ax.set_title(title, fontsize=14)
    figure.colorbar(image, ax=axes, label=r"$|\nabla u|$", extend="max", shrink=0.9)
    return figure


def _draw_macro(macro: rb.MacroProblem, epsilons: np.ndarray, errors: np.ndarray) -> None:
    figure, (solution, rates) = plt.subplots(1, 2, figsize=(11.5, 4))
    show(solution, macro.u, "The homogenized solution $u^*$")
    labels = ["$u^*$ in $L^2$", "reconstruction in $H^1$", "$u^*$ in $H^1$"]
    rates.loglog(epsilons, errors, "o-", label=labels)
    for column, order in enumerate([1, 0.5]):
        guide = 0.7 * errors[-1, column] * (epsilons / epsilons[-1]) ** order
        rates.loglog(epsilons, guide, "--", color=f"C{column}", label=f"order {order}")
    rates.set_xticks(epsilons, [f"1/{1 / epsilon:.0f}" for epsilon in epsilons])
    rates.set_xticks([], minor=True)
    rates.set(title="Error against the resolved solve", xlabel=r"$\varepsilon$")
    figure.legend(loc="outside right center")
    save(figure, "paper_macro")
