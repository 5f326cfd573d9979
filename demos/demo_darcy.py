"""Flow through a row of discs that grow along it: Darcy's law against a resolved Stokes flow.

A cell's permeability K comes from the flows w under a unit force e along each axis:

    -Δw + ∇q = e,    div w = 0,    w = 0 on the disc,    and    K e = mean of w.

One training run gives K for every solid fraction. The pressure p then solves div(K ∇p) = 0, with
p = 1 at the inlet and 0 at the outlet, and the velocity in the pores is -Σ w_i ∂p/∂x_i. Plain
DOLFINx solves Stokes's equations around all the discs, for comparison. The viscosity is 1.
"""

from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import matplotlib.pyplot as plt
import numpy as np
import ufl
from display import COMM, flags, save, say

import rb_dolfinx as rb
from rb_dolfinx.runtime import compat

FIRST, LAST = 0.1, 0.5  # the solid fractions at the two ends


def fraction(x: np.ndarray, discs: int) -> np.ndarray:
    """The solid fraction of the cell around x. The discs are centred on 0, 1, 2 and so on."""
    return FIRST + (LAST - FIRST) * np.clip(np.rint(x) / max(discs - 1, 1), 0, 1)


def row_mesh(discs: int, n: int) -> dolfinx.mesh.Mesh:
    """The fluid in [-1/2, discs - 1/2] x [-1/2, 1/2]: a ring of curved elements for each disc."""
    element = basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(2,))
    unit = element.sub_elements[0].basix_element.points
    grid = (np.array([*np.ndindex(4 * n, n)])[:, None] + unit) / n
    angle, depth = np.pi / 2 * (grid[..., :1] + 0.5), grid[..., 1:]
    ray = np.concatenate([np.cos(angle), np.sin(angle)], axis=2)
    square = ray / np.abs(ray).max(axis=2, keepdims=True) / 2
    radii = np.sqrt(fraction(np.arange(discs), discs) / np.pi)
    nodes = np.array([(1 - depth) * r * ray + depth * square + [k, 0] for k, r in enumerate(radii)])
    nodes = nodes.reshape(-1, 2)
    _, first, cells = np.unique(nodes.round(9) + 0.0, True, True, axis=0)
    return dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells.reshape(-1, 9), x=nodes[first], e=element)


def resolved_flow(discs: int, n: int) -> tuple[dolfinx.fem.Function, float]:
    """The velocity and the flow rate. The sides are planes of symmetry."""
    mesh = row_mesh(discs, n)
    pair = [
        basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(2,)),
        basix.ufl.element("Lagrange", "quadrilateral", 1),
    ]
    space = dolfinx.fem.functionspace(mesh, basix.ufl.mixed_element(pair))
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    mesh.topology.create_connectivity(1, 2)
    boundary = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    x, y, _ = dolfinx.mesh.compute_midpoints(mesh, 1, boundary).T
    on_box = np.isclose(abs(y), 0.5) | np.isclose(abs(x - (discs - 1) / 2), discs / 2)
    conditions = [
        dolfinx.fem.dirichletbc(0.0, dolfinx.fem.locate_dofs_topological(part, 1, facets), part)
        for part, facets in [
            (space.sub(0).sub(0), boundary[~on_box]),
            (space.sub(0).sub(1), boundary),
        ]
    ]
    inlet = ufl.conditional(ufl.SpatialCoordinate(mesh)[0] < -0.499, 1.0, 0.0)
    dx, ds = (ufl.Measure(name, mesh, metadata={"quadrature_degree": 4}) for name in ("dx", "ds"))
    form = (ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * dx
    load = -inlet * ufl.dot(v, ufl.FacetNormal(mesh)) * ds
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    problem = compat.linear_problem(form, load, conditions, options)
    solution = problem.solve()
    # The load's work is the flow rate, since the pressure drops by 1.
    return solution.sub(0).collapse(), float(problem.b.dot(solution.x.petsc_vec))


def sampled(function: dolfinx.fem.Function, points: np.ndarray) -> np.ndarray:
    """A velocity at some points, and zero outside its mesh."""
    mesh, points = function.function_space.mesh, np.pad(points, ((0, 0), (0, 1)))
    near = dolfinx.geometry.compute_collisions_points(dolfinx.geometry.bb_tree(mesh, 2), points)
    cells = dolfinx.geometry.compute_colliding_cells(mesh, near, points)
    inside, values = np.diff(cells.offsets) > 0, np.zeros((len(points), 2))
    values[inside] = function.eval(points[inside], cells.array[cells.offsets[:-1][inside]])
    return values


def draw(axes: list[np.ndarray], flows: dict[str, np.ndarray], discs: int) -> None:
    """The speed and the streamlines of each flow."""
    figure, panels = plt.subplots(len(flows), figsize=(11, 1 + 10 * len(flows) / discs))
    top = max(np.linalg.norm(flow, axis=2).max() for flow in flows.values())
    starts = np.c_[np.full(14, axes[0][0]), np.linspace(-0.46, 0.46, 14)]
    for ax, (title, flow) in zip(panels, flows.items(), strict=True):
        speed = ax.pcolormesh(*axes, np.linalg.norm(flow, axis=2), vmin=0, vmax=top, cmap="magma")
        ax.streamplot(
            *axes,
            *flow.transpose(2, 0, 1),
            start_points=starts,
            broken_streamlines=False,
            maxlength=3 * discs,
            color="w",
            linewidth=0.6,
            arrowsize=0.6,
        )
        for k in range(discs):
            radius = np.sqrt(fraction(np.array(k), discs) / np.pi)
            ax.add_patch(plt.Circle((k, 0), radius, color="0.6", zorder=3))
        ax.set(title=title, aspect="equal", yticks=[])
    figure.colorbar(speed, ax=panels, label="speed", shrink=0.85)
    save(figure, "darcy")


def main(discs: int = 8, n: int = 8) -> dict[str, Any]:
    """Train, solve Darcy's equation, and compare with the resolved flow."""
    model = rb.train(rb.library.disc("stokes", fraction=(FIRST, LAST)))
    say(model)
    corners = [[-0.5, -0.5], [discs - 0.5, 0.5]]
    mesh = dolfinx.mesh.create_rectangle(COMM, np.array(corners), [2 * discs, 2])
    inlet, outlet = (lambda x: x[0] < -0.499), (lambda x: x[0] > discs - 0.501)
    mu = {"fraction": lambda x: fraction(x[0], discs)}
    darcy = rb.MacroProblem(model, mesh, mu, dirichlet=[(inlet, 1.0), (outlet, 0.0)])
    pressure = darcy.solve()
    rate = float(darcy.reaction(inlet))

    axes = [(np.arange(40 * length) + 0.5) / 40 - 0.5 for length in (discs, 1)]
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    pores = rb.reconstruct(model, pressure, mu, points, epsilon=1).velocity
    function, resolved_rate = resolved_flow(discs, n)
    resolved = sampled(function, points)
    error = np.linalg.norm(pores - resolved) / np.linalg.norm(resolved)
    say(
        f"Flow rate: {rate:.5g} by Darcy's law, {resolved_rate:.5g} resolved",
        f"The reconstructed velocity is off by {error:.1%} in the root mean square",
    )
    flows = {"Reconstructed from Darcy's law": pores, "Resolved Stokes flow": resolved}
    draw(axes, {title: flow.reshape(40, -1, 2) for title, flow in flows.items()}, discs)
    return {"rate": rate, "resolved rate": resolved_rate, "error": error}


if __name__ == "__main__":
    main(
        **flags(
            __doc__,
            discs=(8, "discs in the row"),
            n=(8, "elements along a side of each cell in the resolved solve"),
        )
    )
