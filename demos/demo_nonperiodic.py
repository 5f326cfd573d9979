"""A medium with no period: four methods on one coarse mesh, against the resolved solution.

On the unit square, with u = 0 where x0 = 1 or x1 = 1, and an inflow of 1 on the other sides,

    -div(a grad u) = 0,
    a = 1 + (0.2 + 0.25 x1) (sin(2 pi x0 / eps) + sin(2 pi (sqrt(2) x0 + x1) / eps)).

The periods along x0, eps and eps / sqrt(2), are incommensurate.

- Plain P1 sees only the mean of a in each element.
- Windows (Boyaval's Theorem 1): the cell at x is the window a(x + h y), repeated periodically, so
  the position is the parameter of a reduced model. The solution is the smooth, homogenized one.
- MsFEM solves a local problem in each element, which also gives the oscillations.
- Oversampled MsFEM solves it on a triangle twice as wide, to keep its boundary layer out.
"""

from typing import Any

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs it imported first)

import basix
import matplotlib.pyplot as plt
import numpy as np
import resolved
import ufl
from display import COMM, flags, nodal, save, say
from dolfinx import fem, mesh
from matplotlib.colors import LogNorm

import rb_dolfinx as rb
from rb_dolfinx.runtime import compat


def conductivity(x: np.ndarray, epsilon: float) -> np.ndarray:
    phase = 2 * np.pi / epsilon * x
    waves = np.sin(phase[0]) + np.sin(np.sqrt(2) * phase[0] + phase[1])
    return 1 + (0.2 + 0.25 * x[1]) * waves


def element_means(domain: mesh.Mesh, epsilon: float) -> np.ndarray:
    """The mean of the conductivity in each triangle."""
    points, weights = basix.make_quadrature(basix.CellType.triangle, 30)
    corners = domain.geometry.x[compat.cell_nodes(domain)]
    places = np.c_[1 - points.sum(axis=1), points] @ corners
    return conductivity(np.moveaxis(places, 2, 0), epsilon) @ weights / weights.sum()


def image(function: fem.Function, side: int) -> np.ndarray:
    """The values on a square grid's nodes, with a row for each x1."""
    points, values = nodal(function)
    return values[np.lexsort(np.rint(side * points.T[:2]))].reshape(side + 1, side + 1)


def main(periods: int = 40, window: int = 5, n: int = 10, tol: float = 1e-3) -> dict[str, Any]:
    epsilon, k = 1 / periods, 2 * np.pi * periods
    formula = f"1 + (0.2 + 0.25 * x1) * (sin({k} * x0) + sin({k} * (sqrt(2) * x0 + x1)))"
    boxes = max(3 * periods // 8, 6)
    split = max(round(1.5 * n * periods / boxes), 1)
    side = boxes * split
    coarse, fine = (mesh.create_unit_square(COMM, count, count) for count in (boxes, side))
    u = resolved.solve(fine, conductivity(resolved.centres(fine), epsilon))

    h = window * epsilon
    problem = rb.library.window(formula, h=h, box=[(-h / 2, 1 - h / 2)] * 2, n=n * window)
    model = rb.train(problem, tol=tol, certificate="residual")
    centred = {"x0": lambda x: x[0] - h / 2, "x1": lambda x: x[1] - h / 2}
    smooth = {
        "plain P1": resolved.solve(coarse, element_means(coarse, epsilon)),
        "windows": rb.MacroProblem(model, coarse, centred, **resolved.CONDITIONS).solve(),
    }
    rivals = {name: resolved.transfer(v, u.function_space) for name, v in smooth.items()}
    gradients = {name: ufl.grad(v) for name, v in rivals.items()}
    for name, width in [("MsFEM", 1), ("oversampled MsFEM", 2)]:
        multiscale = rb.MultiscaleProblem(
            formula, coarse, n=split, tol=tol, oversampling=width, **resolved.CONDITIONS
        )
        multiscale.solve()
        field = multiscale.reconstruct(fine)
        rivals[name], gradients[name] = field.value, field.gradient

    norm, slope = resolved.norm, ufl.grad(u)
    errors = {
        name: (norm(v - u) / norm(u), norm(gradients[name] - slope) / norm(slope))
        for name, v in rivals.items()
    }
    say(f"Relative L2 errors on {2 * boxes**2:,} triangles, against {2 * side**2:,}:")
    say(f"{'u':>28}{'grad u':>9}")
    say(*(f"  {name:<18}{value:8.2%}{grad:9.1%}" for name, (value, grad) in errors.items()))

    truth, images = image(u, side), {name: image(v, side) for name, v in rivals.items()}
    draw(truth, images, errors, epsilon, boxes, h)
    return errors


def draw(
    truth: np.ndarray,
    images: dict[str, np.ndarray],
    errors: dict[str, Any],
    epsilon: float,
    boxes: int,
    h: float,
) -> None:
    """The medium, a cut through the solutions, and each one's error."""
    layout = [["medium", "cut", "cut", "cut"], list(images)]
    figure, axes = plt.subplot_mosaic(layout, figsize=(13, 6.6))
    square = {"origin": "lower", "extent": (0, 1, 0, 1)}
    medium, cut, x = axes["medium"], axes["cut"], np.linspace(0, 1, len(truth))
    medium.imshow(conductivity(np.array(np.meshgrid(x, x)), epsilon), **square)
    medium.add_patch(plt.Rectangle((0.6, 0.6), h, h, fill=False, color="red", linewidth=2))
    element = np.array([[2, 2], [3, 2], [3, 3]]) / boxes
    medium.add_patch(plt.Polygon(element, fill=False, color="white", linewidth=2))
    medium.set(title="$a$, a window and an element", xlabel="$x_0$", ylabel="$x_1$")

    row, left = round((int(0.8 * boxes) + 0.5) / boxes * (len(x) - 1)), x <= 3 / boxes
    cut.plot(x[left], truth[row, left], color="0.75", linewidth=6, label="resolved")
    for (name, values), style in zip(images.items(), [":", "-.", "--", "-"], strict=True):
        cut.plot(x[left], values[row, left], style, label=name)
    cut.set(title=f"$u$ along $x_1 = {x[row]:.2f}$, through three squares", xlabel="$x_0$")
    cut.legend()

    misses = {name: np.abs(values - truth) / truth.max() for name, values in images.items()}
    top = max(miss.max() for miss in misses.values())
    for name, miss in misses.items():
        shown = axes[name].imshow(
            miss, cmap="magma", norm=LogNorm(top / 300, top, clip=True), **square
        )
        value, grad = errors[name]
        axes[name].set(
            title=f"{name}\n{value:.2%} in $u$, {grad:.0%} in $\\nabla u$", xlabel="$x_0$"
        )
    figure.colorbar(shown, ax=[axes[name] for name in images], label="error / max $u$", shrink=0.85)
    save(figure, "nonperiodic")


if __name__ == "__main__":
    main(**flags(__doc__, periods=(40, "1 / eps"), window=(5, "h / eps")))
