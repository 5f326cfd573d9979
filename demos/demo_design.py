"""The stiffest graded lattice for a given amount of material.

A 2 × 1 cantilever in plane stress is clamped at x = 0, and a shear traction g acts at x = 2. Each
macro element is a lattice cell with struts of the thicknesses t0 and t1. The design solves

    minimize c = ∫ g · u ds,    where div(C*(t) strain(u)) = 0 and mean(t0 + t1 - t0 t1) ≤ 0.5.

The problem is its own adjoint, so dc/dt = -∫ strain(u) · dC*/dt strain(u) dx over an element.
The thicknesses are a moving average of the design, since homogenization needs a smooth grading.
"""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import ufl
from display import COMM, flags, gather, nodal, save, say
from dolfinx import fem, mesh
from matplotlib.collections import PolyCollection
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import rb_dolfinx as rb

NAMES, THICKNESS, VOLUME, SMOOTHING = ("t0", "t1"), (0.15, 0.6), 0.5, 0.12


class Cantilever:
    """Compliance and volume as functions of the design, which holds two values for each cell."""

    def __init__(self, model: rb.Model, n: int) -> None:
        self.model = model
        beam = mesh.create_rectangle(
            COMM, [[0, 0], [2, 1]], [2 * n, n], mesh.CellType.quadrilateral
        )
        cells = fem.functionspace(beam, ("DG", 0))
        self.own = slice(*cells.dofmap.index_map.local_range)
        self.fields = {name: fem.Function(cells) for name in NAMES}
        self.centres = nodal(self.fields["t0"])[0][:, :2]
        near = np.exp(-cdist(self.centres, self.centres, "sqeuclidean") / SMOOTHING**2)
        self.average = near / near.sum(axis=0)
        self.problem = rb.MacroProblem(
            model,
            beam,
            self.fields,
            dirichlet=[(lambda x: np.isclose(x[0], 0), 0)],
            neumann=[(lambda x: np.isclose(x[0], 2), [0, -0.01])],
        )
        field = self.problem.field
        strain = field.strain(self.problem.u)
        # Each element's ∫ strain ⊗ strain, which every derivative is contracted with.
        test = ufl.TestFunction(fem.functionspace(beam, ("DG", 0, (3, 3))))
        self.squares = fem.form(ufl.inner(ufl.outer(strain, strain), test) * field.dx)

    def thicknesses(self, design: np.ndarray) -> np.ndarray:
        return design.clip(*THICKNESS).reshape(2, -1) @ self.average

    def volume(self, design: np.ndarray) -> tuple[float, np.ndarray]:
        """The mean density and its gradient."""
        t = self.thicknesses(design)
        return density(t).mean(), ((1 - t[::-1]) @ self.average.T).ravel() / t.shape[1]

    def compliance(self, design: np.ndarray) -> tuple[float, np.ndarray]:
        """The compliance and its gradient."""
        mu = dict(zip(NAMES, self.thicknesses(design)[:, self.own], strict=True))
        for name, values in mu.items():
            self.fields[name].x.array[: len(values)] = values
        self.problem.solve()
        squares = fem.assemble_vector(self.squares).array.reshape(-1, 3, 3)[: len(mu["t0"])]
        slopes = self.model.gradient(mu)
        gradient = [gather(-np.einsum("cij,cij->c", slopes[name], squares)) for name in NAMES]
        return self.problem.energy_norm**2, (gradient @ self.average.T).ravel()


def density(t: np.ndarray) -> np.ndarray:
    return t[0] + t[1] - t[0] * t[1]


def main(n: int = 14, resolution: int = 12, tol: float = 1e-3) -> dict[str, Any]:
    lattice = rb.library.strut_lattice(
        "elasticity", thickness=THICKNESS, n=resolution, degree=2, plane="stress"
    )
    model = rb.train(lattice, tol=tol)
    cantilever = Cantilever(model, n)
    count = len(cantilever.centres)
    uniform = np.full(2 * count, 1 - np.sqrt(1 - VOLUME))
    reference = cantilever.compliance(uniform)[0]
    scale = 0.1 * count / reference  # SLSQP's first step is the gradient, which should be modest

    def objective(design: np.ndarray) -> tuple[float, np.ndarray]:
        compliance, gradient = cantilever.compliance(design)
        return scale * compliance, scale * gradient

    volume = {
        "type": "ineq",
        "fun": lambda design: count * (VOLUME - cantilever.volume(design)[0]),
        "jac": lambda design: -count * cantilever.volume(design)[1],
    }
    best = minimize(
        objective,
        uniform,
        jac=True,
        method="SLSQP",
        bounds=[THICKNESS] * len(uniform),
        constraints=volume,
        options={"maxiter": 300, "ftol": 1e-5 * scale * reference},
    )
    if not best.success:
        raise RuntimeError(f"The optimizer failed: {best.message}")
    gain = reference / cantilever.compliance(best.x)[0]
    say(
        model,
        f"{len(uniform)} thicknesses, {best.nit} steps of SLSQP, {best.nfev} macro solves.",
        f"With the mean density {cantilever.volume(best.x)[0]:.3f}, the graded lattice is "
        f"{gain:.2f} times as stiff as the uniform one.",
        f"The worst relative bound of its tensors is {cantilever.problem.max_relative_bound:.1e}.",
    )
    draw(cantilever.centres, cantilever.thicknesses(best.x), 1 / n, gain)
    return {"cantilever": cantilever, "design": best.x, "gain": gain}


def draw(centres: np.ndarray, t: np.ndarray, size: float, gain: float) -> None:
    def boxes(widths: Any, heights: Any) -> np.ndarray:
        corners = size / 2 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
        sides = np.stack(np.broadcast_arrays(widths, heights), axis=-1)
        return centres[:, None] + sides[..., None, :] * corners

    figure, (shades, struts) = plt.subplots(1, 2, figsize=(12.5, 3.4))
    image = PolyCollection(boxes(1, 1), array=density(t), cmap="viridis", edgecolors="face")
    figure.colorbar(shades.add_collection(image), shrink=0.85)
    t0, t1 = t
    struts.add_collection(PolyCollection([*boxes(t0, 1), *boxes(1, t1)], color="0.2", lw=0.2))
    titles = "Density", f"The struts: {gain:.2f} times as stiff as a uniform lattice"
    for ax, title in zip((shades, struts), titles, strict=True):
        ax.set(title=title, aspect="equal", xlim=(0, 2), ylim=(0, 1))
    save(figure, "design")


if __name__ == "__main__":
    main(**flags(__doc__, n=(14, "lattice cells across the beam")))
