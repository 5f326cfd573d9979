"""A fibre composite from a mesh file: its transverse stiffness for any fibre modulus.

In plane strain, for each unit strain e_i, a periodic displacement w_i solves

    div(C (e_i + strain(w_i))) = 0,    and    C* e_i = mean of C (e_i + strain(w_i)).

The matrix has E = 50 GPa and nu = 0.2. The fibres have nu = 0.3, and their E is the parameter.
By default the demo meshes a hexagonal array. In a 2D mesh of your own, the phase with the lowest
number is the matrix, and all others are fibres.
"""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import meshio
import numpy as np
from display import COMM, flags, result_path, save, say
from scipy.spatial import Delaunay

import rb_dolfinx as rb

RADIUS, HEIGHT = 0.2, np.sqrt(3)
RANGE, STEEL = (5.0, 1000.0), 210.0


def write_mesh(path: Path, n: int) -> None:
    """A Gmsh file of two fibres in a rectangle, with about n triangles to a unit of length."""
    centres = np.array([[0.25, HEIGHT / 4], [0.75, 3 * HEIGHT / 4]])

    def depth(points: np.ndarray) -> np.ndarray:
        return RADIUS - np.linalg.norm(points[:, None] - centres, axis=2).min(axis=1)

    axes = np.linspace(0, 1, n + 1), np.linspace(0, HEIGHT, round(n * HEIGHT) + 1)
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    angles = np.linspace(0, 2 * np.pi, 2 * n, endpoint=False)
    circles = centres[:, None] + RADIUS * np.c_[np.cos(angles), np.sin(angles)]
    points = np.vstack([grid[np.abs(depth(grid)) > 0.5 / n], *circles])
    triangles = Delaunay(points).simplices
    tags = 1 + (depth(points[triangles].mean(axis=1)) > 0)
    meshio.Mesh(
        np.c_[points, np.zeros(len(points))],
        [("triangle", triangles)],
        cell_data={"gmsh:physical": [tags], "gmsh:geometrical": [tags]},
        field_data={"matrix": [1, 2], "fibre": [2, 2]},
    ).write(path, file_format="gmsh22")


def main(mesh: str = "", n: int = 40) -> dict[str, Any]:
    path = Path(mesh) if mesh else result_path("fibre.msh")
    if not mesh and COMM.rank == 0:
        write_mesh(path, n)
    cell = rb.Cell.from_file(path)
    if cell.dim != 2:
        raise SystemExit(f"{path} is a 3D mesh. This demo takes a 2D one.")
    matrix, *fibres = sorted(cell.volume_fractions)
    materials = {matrix: rb.Isotropic(E=50, nu=0.2)}
    materials |= dict.fromkeys(fibres, rb.Isotropic(E="E", nu=0.3))
    problem = rb.Elasticity(cell, materials, parameters={"E": RANGE}, degree=2)
    model = rb.train(problem, tol=1e-6)
    model.save(result_path("fibre.npz"))

    steel, full = model.evaluate({"E": STEEL}), problem.solve({"E": STEEL})
    error = np.abs(steel.tensor - full.tensor).max()
    say(cell, model, f"With fibres of {STEEL:g} GPa:", steel)
    say(f"A full solve differs by {error:.1e} GPa, within the bound {steel.bound.max():.1e} GPa.")

    figure, (phases, sweep, inside) = plt.subplots(
        1, 3, figsize=(12.5, 4.6), width_ratios=[5, 5, 4]
    )
    rb.plot.cell(cell, ax=phases)
    moduli = np.geomspace(*RANGE, 200)
    constants = model.evaluate({"E": moduli}).engineering_constants()
    for name, style in [("Ex", "-"), ("Ey", "--"), ("Gxy", "-")]:
        sweep.semilogx(moduli, constants[name], style, label=f"${name[0]}_{{{name[1:]}}}$")
    sweep.set(title="Transverse moduli in plane strain", xlabel="fibre modulus (GPa)", ylabel="GPa")
    sweep.grid(alpha=0.3)
    sweep.legend()
    local = rb.localize(model, {"E": STEEL}, np.linalg.solve(steel.tensor, [1, 0, 0]))
    points, stress = local.points.reshape(-1, 2), local.stress[..., 0].ravel()
    figure.colorbar(inside.tricontourf(*points.T, stress, levels=16, cmap="magma"))
    inside.set(title=r"$\sigma_{xx}$ under a unit pull along x", aspect="equal")
    save(figure, "fibre")
    return {"steel": steel, "full": full.tensor}


if __name__ == "__main__":
    main(**flags(__doc__, mesh=("", "a mesh file"), n=(40, "the fineness of the default mesh")))
