"""A voxel image as the cell of a loaded part, and the stress inside that cell.

The cell is a stiff gyroid in a soft matrix with E = 1; both have nu = 0.3. A cantilever of
4 × 1 × 1 is clamped at x = 0 and carries a traction at x = 4. Its displacement solves

    div(C*(E(x)) strain(u)) = 0,    with the gyroid's modulus E(x) = 30 - 5 x.

At a point of the part, the stress in the cell is C(y) (strain(u) + sum_i strain(u)_i strain(w_i)).
"""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from display import COMM, flags, nodal, result_path, save, say
from dolfinx import mesh
from matplotlib.cm import ScalarMappable

import rb_dolfinx as rb

LENGTH, TRACTION = 4.0, 0.005
POINT = (0.6, 0.45, 0.95)


def gyroid(n: int) -> np.ndarray:
    """Labels of n³ voxels: 1 in the gyroid's network, 0 in the matrix."""
    x, y, z = 2 * np.pi * (np.indices((n, n, n)) + 0.5) / n
    return (np.sin(x) * np.cos(y) + np.sin(y) * np.cos(z) + np.sin(z) * np.cos(x) > 0.5).astype(int)


def von_mises(stress: np.ndarray) -> np.ndarray:
    normal, shear = stress[..., :3], stress[..., 3:]
    return np.sqrt(4.5 * normal.var(axis=-1) + 3 * (shear**2).sum(axis=-1))


def main(n: int = 18, elements: int = 8, tol: float = 1e-3) -> dict[str, Any]:
    labels = gyroid(n)
    cell = rb.Cell.from_voxels(labels)
    materials = {0: rb.Isotropic(E=1, nu=0.3), 1: rb.Isotropic(E="E", nu=0.3)}
    model = rb.train(rb.Elasticity(cell, materials, parameters={"E": (10, 30)}), tol=tol)

    counts = [4 * elements, elements, elements]
    beam = mesh.create_box(COMM, [[0, 0, 0], [LENGTH, 1, 1]], counts, mesh.CellType.hexahedron)
    part = rb.MacroProblem(
        model,
        beam,
        {"E": lambda x: 30 - 5 * x[0]},
        dirichlet=[(lambda x: np.isclose(x[0], 0), 0)],
        neumann=[(lambda x: np.isclose(x[0], LENGTH), [0, 0, -TRACTION])],
    )
    points, u = nodal(part.solve())
    part.write(result_path("voxels_part.vtu"))
    local = part.localize(POINT)
    local.write(result_path("voxels_cell.vtu"))

    mean = np.einsum("ep,epi->i", local.weights, local.stress)
    stress = von_mises(local.stress.mean(axis=1))
    deflection = -u[np.isclose(points[:, 0], LENGTH), 2].mean()
    relative_error = part.error_bound / part.energy_norm
    say(
        cell,
        model,
        f"The tip sinks by {deflection:.4f}. The reduction's error is at most "
        f"{relative_error:.1e} in energy.",
        f"At {POINT} the part has a von Mises stress of {von_mises(mean):.4f}.",
        f"Inside the cell there it reaches {stress.max():.4f}, "
        f"{stress.max() / von_mises(mean):.1f} times as much.",
        "Wrote results/voxels_part.vtu and results/voxels_cell.vtu",
    )

    figure = plt.figure(figsize=(11, 4))
    side, inside = (
        figure.add_subplot(1, 5, (1, 3)),
        figure.add_subplot(1, 5, (4, 5), projection="3d"),
    )
    front = np.flatnonzero(np.isclose(points[:, 1], 0))
    front = front[np.lexsort(points[front].round(9).T)].reshape(elements + 1, -1)
    x, _, z = np.moveaxis((points + u)[front], -1, 0)
    image = side.pcolormesh(x, z, -u[front, 2], shading="gouraud", cmap="viridis")
    side.plot(x, z, "w", x.T, z.T, "w", linewidth=0.3)
    side.plot(POINT[0], POINT[2], "ro")
    side.set(title="The deformed part", xlabel="x", ylabel="z", aspect="equal")
    figure.colorbar(image, ax=side, label="deflection", shrink=0.4)
    voxels = np.zeros(labels.shape)
    voxels[*(n * local.points.mean(axis=1)).astype(int).T] = stress
    colours = ScalarMappable(plt.Normalize(0, stress.max()), "plasma")
    faces = colours.to_rgba(voxels.ravel()).reshape(n, n, n, 4)
    inside.voxels(labels == 1, facecolors=faces, edgecolors=(0, 0, 0, 0.2), linewidth=0.3)
    inside.set(title="The gyroid at the red point", xlabel="x", ylabel="y", zlabel="z")
    inside.set(aspect="equal", xticks=[], yticks=[], zticks=[])
    figure.colorbar(colours, ax=inside, label="von Mises stress", shrink=0.8)
    save(figure, "voxels")
    return {"model": model, "deflection": deflection, "mean": mean, "peak": stress.max()}


if __name__ == "__main__":
    main(**flags(__doc__, n=(18, "voxels along a side of the cell")))
