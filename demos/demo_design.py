"""The stiffest graded gyroid for a given mass, and its deck for CalculiX.

A titanium bracket of 80 × 20 × 40 mm is clamped at x = 0, and its far end is pushed down by d. It
is a sheet gyroid with one density r in each element. For the force F that this takes, the design

    maximizes F / d,    where div(C*(r) strain(u)) = 0, 0.1 ≤ r ≤ 0.4, and the mass is fixed.

The problem is its own adjoint, so dF/dr = ∫ strain(u) · dC*/dr strain(u) dx / d over an element.
The densities are a moving average of the design, since homogenization needs a smooth grading. Each
step moves material to where dF/dr is largest: the method of optimality criteria. Units are SI.
"""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import ufl
from display import COMM, flags, result_path, save, say
from dolfinx import fem, mesh
from scipy.ndimage import gaussian_filter, zoom
from scipy.optimize import brentq

import rb_dolfinx as rb

TITANIUM, KG_PER_M3 = rb.Isotropic(E=114e9, nu=0.34), 4430
SIZE, DEFLECTION = np.array([80e-3, 20e-3, 40e-3]), 1e-4
DENSITIES, UNIFORM, SMOOTHING, PERIOD = (0.1, 0.4), 0.22, 3e-3, 5e-3

JOB = f"""*Include, input=design.inp
*Step
*Static
*Boundary
XMIN, 1, 3
XMAX, 3, 3, {-DEFLECTION}
*Node Print, nset=XMAX, totals=only
RF
*End Step
"""


def tip(x: np.ndarray) -> np.ndarray:
    return np.isclose(x[0], SIZE[0])


class Bracket:
    """Mass and stiffness as functions of the design: a grid of values, whole on every rank."""

    def __init__(self, model: rb.Model, n: int) -> None:
        self.model, self.shape = model, (2 * n, (n + 1) // 2, n)
        box = mesh.create_box(COMM, [0 * SIZE, SIZE], self.shape, mesh.CellType.hexahedron)
        self.density = fem.Function(fem.functionspace(box, ("DG", 0)))
        centres = self.density.function_space.tabulate_dof_coordinates()
        owned = box.topology.index_map(3).size_local
        self.own = tuple((centres[:owned] / SIZE * self.shape).astype(int).T)
        self.problem = rb.MacroProblem(
            model,
            box,
            {"density": self.density},
            dirichlet=[(lambda x: np.isclose(x[0], 0), 0), (tip, [None, None, -DEFLECTION])],
        )
        field = self.problem.field
        strain = field.strain(self.problem.u)
        # Each element's ∫ strain ⊗ strain, which the tensor's derivative is contracted with.
        test = ufl.TestFunction(fem.functionspace(box, ("DG", 0, (6, 6))))
        self.squares = fem.form(ufl.inner(ufl.outer(strain, strain), test) * field.dx)

    def smooth(self, values: np.ndarray) -> np.ndarray:
        """The moving average. It is its own transpose, so it serves for the gradient too."""
        return gaussian_filter(values, SMOOTHING / SIZE * self.shape, mode="reflect")

    def densities(self, design: np.ndarray) -> np.ndarray:
        return self.smooth(design).clip(*DENSITIES)

    def mass(self, design: np.ndarray) -> float:
        (solid,) = self.model.volume_fractions({"density": self.densities(design)}).values()
        return KG_PER_M3 * SIZE.prod() * solid.mean()

    def stiffness(self, design: np.ndarray) -> tuple[float, np.ndarray]:
        """F / d and its gradient."""
        local, gradient = self.densities(design)[self.own], np.zeros(self.shape)
        self.density.x.array[: len(local)] = local
        self.problem.solve()
        squares = fem.assemble_vector(self.squares).array.reshape(-1, 6, 6)[: len(local)]
        slopes = self.model.gradient({"density": local})["density"]
        gradient[self.own] = np.einsum("cij,cij->c", slopes, squares) / DEFLECTION**2
        return -self.problem.reaction(tip)[2] / DEFLECTION, self.smooth(COMM.allreduce(gradient))

    def improved(self, design: np.ndarray, gradient: np.ndarray, mass: float) -> np.ndarray:
        """Scale each value by its gradient, and all by the factor that restores the mass."""
        wanted = design * gradient / gradient.mean()
        factor = brentq(lambda c: self.mass((c * wanted).clip(*DENSITIES)) - mass, 0, 100)
        return (factor * wanted).clip(*DENSITIES)


def main(n: int = 14, resolution: int = 3, tol: float = 1e-3, steps: int = 15) -> dict[str, Any]:
    gyroid = rb.library.tpms(
        "elasticity", density=DENSITIES, materials={"solid": TITANIUM}, n=resolution
    )
    say(model := rb.train(gyroid, tol=tol))
    bracket = Bracket(model, n)
    design = np.full(bracket.shape, UNIFORM)
    mass, (stiffness, gradient) = bracket.mass(design), bracket.stiffness(design)
    history = [stiffness]
    for _ in range(steps):
        design = bracket.improved(design, gradient, mass)
        stiffness, gradient = bracket.stiffness(design)
        history.append(stiffness)

    bracket.problem.write(result_path("design.vtu"))
    bracket.problem.export(result_path("design.inp"))
    if COMM.rank == 0:
        result_path("design_job.inp").write_text(JOB)
    gain = stiffness / history[0]
    say(
        f"The uniform bracket weighs {1e3 * mass:.2f} g and has {history[0] / 1e6:.3f} kN/mm.",
        f"The graded one weighs {1e3 * bracket.mass(design):.2f} g and has {stiffness / 1e6:.3f} "
        f"kN/mm, {gain:.2f} times as much.",
        f"The estimated relative error of its tensors is {bracket.problem.max_relative_bound:.1e}.",
        "Wrote results/design.vtu, results/design.inp and results/design_job.inp",
        f"In results/, `ccx design_job` should find a force of {stiffness * DEFLECTION:.2f} N.",
    )
    draw(bracket.densities(design)[:, bracket.shape[1] // 2], gain)
    return {"bracket": bracket, "design": design, "history": history, "gain": gain}


def draw(density: np.ndarray, gain: float) -> None:
    """The densities in the middle plane, and a cut through the gyroid that has them."""
    fine = zoom(density, 500 / density.shape[1], order=1, mode="nearest", grid_mode=True)
    x, z = 2 * np.pi * SIZE[2] / PERIOD * np.indices(fine.shape) / fine.shape[1]

    def level(x: Any, y: Any, z: Any) -> np.ndarray:
        return np.abs(np.sin(x) * np.cos(y) + np.sin(y) * np.cos(z) + np.sin(z) * np.cos(x))

    levels = np.sort(level(*2 * np.pi / 41 * np.indices((41, 41, 41))), axis=None)
    solid = level(x, 0.4, z) < levels[(fine * len(levels)).astype(int)]
    figure, (shades, cut) = plt.subplots(1, 2, figsize=(11, 3.1))
    frame = {"origin": "lower", "extent": (0, 1e3 * SIZE[0], 0, 1e3 * SIZE[2])}
    figure.colorbar(shades.imshow(density.T, clim=DENSITIES, **frame), shrink=0.85)
    cut.imshow(solid.T, cmap="Greys", **frame)
    titles = (
        "The density in the middle plane",
        f"A cut: {gain:.2f} times as stiff as a uniform gyroid",
    )
    for ax, title in zip((shades, cut), titles, strict=True):
        ax.set(title=title, xlabel="x in mm", ylabel="z in mm")
    save(figure, "design")


if __name__ == "__main__":
    main(**flags(__doc__, n=(14, "elements over the height of the bracket")))
