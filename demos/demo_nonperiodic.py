"""A medium with no period, homogenized window by window (Boyaval's Theorem 1).

On the unit square, with u = 0 where x0 = 1 or x1 = 1, and an inflow of 1 on the other sides,

    -div(a grad u) = 0,
    a = 1 + (0.2 + 0.25 x1) (sin(2 pi x0 / eps) + sin(2 pi (sqrt(2) x0 + x1) / eps)).

The periods along x0, eps and eps / sqrt(2), are incommensurate. The cell at x is the window
a(x + h y), repeated periodically, so the position is the parameter of the reduced model.
"""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import resolved
from display import COMM, flags, nodal, save, say, show
from dolfinx import mesh

import rb_dolfinx as rb


def conductivity(x: np.ndarray, epsilon: float) -> np.ndarray:
    phase = 2 * np.pi / epsilon * x
    waves = np.sin(phase[0]) + np.sin(np.sqrt(2) * phase[0] + phase[1])
    return 1 + (0.2 + 0.25 * x[1]) * waves


def main(periods: int = 40, window: int = 5, n: int = 10, tol: float = 1e-3) -> dict[str, Any]:
    epsilon, k = 1 / periods, 2 * np.pi * periods
    h = window * epsilon
    formula = f"1 + (0.2 + 0.25 * x1) * (sin({k} * x0) + sin({k} * (sqrt(2) * x0 + x1)))"
    problem = rb.library.window(formula, h=h, box=[(-h / 2, 1 - h / 2)] * 2, n=n * window)
    model = rb.train(problem, tol=tol, certificate="residual")
    centred = {"x0": lambda x: x[0] - h / 2, "x1": lambda x: x[1] - h / 2}
    coarse = mesh.create_unit_square(COMM, 32, 32)
    macro = rb.MacroProblem(model, coarse, centred, **resolved.CONDITIONS)
    macro.solve()

    side = 2 * (3 * n * periods // 4)  # even, so that nodes lie on the plotted line
    fine = mesh.create_unit_square(COMM, side, side)
    u = resolved.solve(fine, conductivity(resolved.centres(fine), epsilon))
    averaged = resolved.solve(coarse, np.ones(resolved.centres(coarse).shape[1]))
    rivals = {"homogenized": macro.u, "mean conductivity": averaged}
    rivals = {name: resolved.transfer(v, u.function_space) for name, v in rivals.items()}
    errors = {name: resolved.norm(v - u) / resolved.norm(u) for name, v in rivals.items()}
    say(model, f"Relative L2 error against {2 * side**2:,} triangles:")
    say(*(f"  {name}: {error:.2%}" for name, error in errors.items()))

    figure, (medium, solution, cut) = plt.subplots(1, 3, figsize=(13, 3.9))
    pixels = np.array(np.meshgrid(*[np.linspace(0, 1, 800)] * 2))
    image = medium.imshow(conductivity(pixels, epsilon), origin="lower", extent=(0, 1, 0, 1))
    medium.add_patch(plt.Rectangle((0.6, 0.6), h, h, fill=False, color="red", linewidth=2))
    medium.set(title="The conductivity, and one window", xlabel="$x_0$", ylabel="$x_1$")
    figure.colorbar(image, shrink=0.85)
    show(solution, macro.u, "The homogenized solution")
    for (name, v), style in zip({"resolved": u, **rivals}.items(), ["-", "--", ":"], strict=True):
        points, values = nodal(v)
        line = np.flatnonzero(np.isclose(points[:, 1], 0.5))
        line = line[np.argsort(points[line, 0])]
        cut.plot(points[line, 0], values[line], style, label=name)
    cut.set(title="$u$ along $x_1 = 0.5$", xlabel="$x_0$")
    cut.legend()
    save(figure, "nonperiodic")
    return errors


if __name__ == "__main__":
    main(**flags(__doc__, periods=(40, "1 / eps"), window=(5, "h / eps")))
