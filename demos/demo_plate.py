"""A carbon-fibre plate with a hole: straight fibres, and fibres that curve around it.

The cell is the section of a hexagonal array of fibres in epoxy. It gives the ply's 6 × 6 stiffness
C*(f) for each fibre fraction f. The plate is pulled along x, and its displacement solves

    div(stress) = 0,    with stress = C*(f(x)) strain(u) in the axes of the fibres at x.

The curved fibres are the streamlines of an ideal flow past a pin, which is a little smaller than
the hole, and f rises where they crowd. A ply first cracks in its matrix, so the plates are compared
by the largest von Mises stress in the epoxy. By symmetry, an eighth is meshed. All units are SI.
"""

from typing import Any

from mpi4py import MPI

import basix.ufl
import matplotlib.pyplot as plt
import numpy as np
import ufl
from display import COMM, flags, gather, result_path, save, say
from dolfinx import fem, mesh
from matplotlib.collections import PolyCollection

import rb_dolfinx as rb
from rb_dolfinx.runtime import compat

CARBON = rb.TransverselyIsotropic(EL=230e9, ET=15e9, GLT=15e9, nuLT=0.2, nuTT=0.07)
EPOXY = rb.Isotropic(E=3.5e9, nu=0.35)
RADIUS, PIN, HALF_WIDTH, HALF_THICKNESS = 5e-3, 3.5e-3, 100e-3, 0.25e-3
FRACTION, PULL = 0.55, 50e6


def velocity(x: np.ndarray) -> np.ndarray:
    """Of the flow past the pin, as a complex number. Far away it is 1."""
    return np.conj(1 - (PIN / (x[0] + 1j * x[1])) ** 2)


def axes(angle: Any) -> np.ndarray:
    """The cell's axes as columns: across the fibres, through the plate, and along the fibres."""
    cos, sin, zero = np.cos(angle), np.sin(angle), np.zeros_like(angle)
    return np.array([[-sin, zero, cos], [cos, zero, sin], [zero, zero + 1, zero]])


# The fibre fraction and the orientation of each plate.
LAYOUTS = {
    "straight": (FRACTION, axes(0.0)),
    "curved": (
        lambda x: FRACTION + 0.15 * (np.abs(velocity(x)) - 1),
        lambda x: axes(np.angle(velocity(x))),
    ),
}


def plate_mesh(n: int) -> mesh.Mesh:
    """A box of quadratic hexahedra, bent around the hole and graded towards it."""
    box = mesh.create_unit_cube(MPI.COMM_SELF, n, 2 * n, 1, mesh.CellType.hexahedron)
    nodes = fem.functionspace(box, ("Lagrange", 2))
    out, around, up = nodes.tabulate_dof_coordinates().clip(0, 1).T
    rays = np.c_[np.cos(np.pi / 2 * around), np.sin(np.pi / 2 * around)]
    radii = RADIUS * (HALF_WIDTH / RADIUS / rays.max(axis=1)) ** (0.2 * out + 0.8 * out**2)
    points, cells = np.c_[radii[:, None] * rays, HALF_THICKNESS * up], nodes.dofmap.list
    given = slice(None if COMM.rank == 0 else 0)
    shape = ufl.Mesh(basix.ufl.element("Lagrange", "hexahedron", 2, shape=(3,)))
    return mesh.create_mesh(COMM, cells[given].astype(np.int64), x=points[given], e=shape)


def plane(axis: int, position: float = 0.0) -> Any:
    return lambda x: np.isclose(x[axis], position)


def main(n: int = 20, resolution: int = 2, tol: float = 1e-3) -> dict[str, Any]:
    ply = rb.library.disc(
        "elasticity",
        array="hexagonal",
        plane="generalized",
        fraction=(0.45, 0.65),
        materials={"matrix": EPOXY, "inclusion": CARBON},
        n=resolution,
    )
    model, matrix = rb.train(ply, tol=tol), ply.cell.names["matrix"]
    moduli = model.evaluate({"fraction": FRACTION}).engineering_constants()
    say(
        model,
        f"With {FRACTION:.0%} of fibres the ply has EL = {moduli['Ez'] / 1e9:.1f} GPa, "
        f"ET = {moduli['Ex'] / 1e9:.2f} GPa and GLT = {moduli['Gxz'] / 1e9:.2f} GPa.",
        f"The load is {PULL * HALF_WIDTH * HALF_THICKNESS:.1f} N.",
    )

    plate, parts, peaks = plate_mesh(n), {}, {}
    symmetry = [(plane(k), [0 if i == k else None for i in range(3)]) for k in range(3)]
    for name, (fraction, orientation) in LAYOUTS.items():
        parts[name] = part = rb.MacroProblem(
            model,
            plate,
            {"fraction": fraction},
            orientation=orientation,
            dirichlet=symmetry,
            neumann=[(plane(0, HALF_WIDTH), [PULL, 0, 0])],
            petsc_options={"pc_type": "cholesky"},  # multigrid is slow on a thin plate
        )
        part.solve()
        peaks[name] = gather(part.peak_stress()[matrix])
        part.write(result_path(f"plate_{name}.vtu"))
        say(
            f"With {name} fibres the matrix stress peaks at {peaks[name].max() / 1e6:.1f} MPa. "
            f"The section through the hole carries {-part.reaction(plane(0))[0]:.1f} N.",
            f"Wrote results/plate_{name}.vtu",
        )
    draw(plate, peaks)
    return {"ply": ply, "parts": parts, "peaks": peaks}


def draw(plate: mesh.Mesh, peaks: dict[str, np.ndarray]) -> None:
    cells = compat.cell_nodes(plate)[: plate.topology.index_map(3).size_local]
    outlines = 1e3 * gather(plate.geometry.x[cells[:, [0, 1, 3, 2]], :2])
    x, y = np.meshgrid(*[np.linspace(1e-6, 3.2 * RADIUS, 300)] * 2)
    height = np.ma.masked_where(np.hypot(x, y) < RADIUS, y)
    streams = {"straight": height, "curved": height * (1 - PIN**2 / (x**2 + y**2))}
    scale = plt.Normalize(0, max(peak.max() for peak in peaks.values()) / 1e6)
    figure, panels = plt.subplots(1, 2, figsize=(9.5, 4.3))
    for ax, (name, peak) in zip(panels, peaks.items(), strict=True):
        image = PolyCollection(outlines, array=peak / 1e6, norm=scale, cmap="magma", ec="face")
        ax.add_collection(image)
        lines = RADIUS * np.arange(0.1, 3.2, 0.25)
        ax.contour(1e3 * x, 1e3 * y, streams[name], lines, colors="w", linewidths=0.4)
        ax.set(title=f"{name.capitalize()} fibres: {peak.max() / 1e6:.1f} MPa", aspect="equal")
        ax.set(xlim=(0, 3e3 * RADIUS), ylim=(0, 3e3 * RADIUS), xlabel="x in mm", ylabel="y in mm")
    figure.colorbar(image, ax=panels, label="peak von Mises stress in the matrix, MPa", shrink=0.9)
    save(figure, "plate")


if __name__ == "__main__":
    main(**flags(__doc__, n=(20, "elements from the hole to the edge")))
