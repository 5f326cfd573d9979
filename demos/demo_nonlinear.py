"""A composite whose discs conduct better as they warm up, solved by Newton's method.

On the unit square, with T = 0 on the boundary,

    -div(k*(sigma(T)) grad T) = f,    sigma(T) = 0.2 * 40**T,    f = 2 pi² sin(pi x0) sin(pi x1),

where k* is the effective conductivity of a square array of discs with the area fraction 0.5.
It is isotropic, so Kirchhoff's potential P(T) = ∫ k* dT solves -div grad P = f. That gives the
exact solution T = P⁻¹(sin(pi x0) sin(pi x1)) to compare with.
"""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from display import COMM, flags, nodal, save, say, show
from dolfinx import fem, mesh
from scipy.integrate import cumulative_trapezoid

import rb_dolfinx as rb


def microstructure(T: Any) -> dict[str, Any]:
    """The parameters, for an array of temperatures or a UFL expression alike."""
    return {"fraction": 0.5, "sigma": 0.2 * 40**T}


def bump(x: np.ndarray) -> np.ndarray:
    return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])


def main(n: int = 64) -> dict[str, Any]:
    model = rb.train(rb.library.disc(fraction=(0.5, 0.5)), tol=1e-7)
    square = mesh.create_unit_square(COMM, n, n)
    T = fem.Function(fem.functionspace(square, ("Lagrange", 1)))
    problem = rb.MacroProblem(
        model,
        square,
        microstructure(T),
        dirichlet=[(lambda x: True, 0.0)],
        source=lambda x: 2 * np.pi**2 * bump(x),
        u=T,
    )
    points, values = nodal(problem.solve())

    levels = np.linspace(0, 1, 2001)
    k = model.evaluate(microstructure(levels)).tensor[:, 0, 0]
    exact = np.interp(bump(points.T), cumulative_trapezoid(k, levels, initial=0), levels)
    error = np.abs(values - exact).max()
    say(
        model,
        "Newton's relative residuals: " + ", ".join(f"{r:.1e}" for r in problem.residuals),
        f"T reaches {values.max():.4f}, and differs from Kirchhoff's by at most {error:.1e}.",
        f"The worst relative bound of the tensor is {problem.max_relative_bound:.1e}.",
    )

    figure, (field, cut, newton) = plt.subplots(1, 3, figsize=(12.5, 3.8))
    show(field, T, "The temperature")
    line = np.flatnonzero(np.isclose(points[:, 0], points[:, 1]))
    line = line[np.argsort(points[line, 0])]
    cut.plot(points[line, 0], exact[line], label="Kirchhoff transform")
    cut.plot(points[line[::2], 0], values[line[::2]], ".", label="Newton")
    cut.set(title="Along the diagonal", xlabel="$x_0$", ylabel="$T$")
    cut.legend()
    newton.semilogy(problem.residuals, "o-")
    newton.set(title="Relative residual", xlabel="step", xticks=range(len(problem.residuals)))
    newton.grid(alpha=0.3)
    save(figure, "nonlinear")
    return {"residuals": problem.residuals, "error": error}


if __name__ == "__main__":
    main(**flags(__doc__, n=(64, "macro elements along a side")))
