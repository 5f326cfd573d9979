"""The fine-scale field of a multiscale solution."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from rb_dolfinx.cell.geometry import Geometry, invert
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.core.parameters import real_array
from rb_dolfinx.macro.field import fill
from rb_dolfinx.macro.reconstruction import Reconstruction
from rb_dolfinx.multiscale.local import LocalProblems
from rb_dolfinx.multiscale.patch import centroid
from rb_dolfinx.runtime.interrupts import user_code
from rb_dolfinx.runtime.parallel import comm_of


@dataclass(frozen=True)
class FineScale(Reconstruction):
    """A `Reconstruction` of a multiscale solution, which is solid throughout.

    Only `write` is collective.

    Attributes:
        flux: The conductivity times the gradient, placed as that is.
    """

    flux: Any = None


def fine_scale(comm: MPI.Comm, local: LocalProblems, nodal: Array, where: Any) -> FineScale:
    """The fields at points or on a mesh, given the coarse values at each element's vertices."""
    dim = local.patch.dim
    if not isinstance(where, dolfinx.mesh.Mesh):
        with user_code(comm):
            points = real_array(where, "The points")
            points = np.atleast_2d(points) if points.size else np.empty((0, dim))
            if points.ndim != 2 or points.shape[1] not in (dim, 3) or not np.isfinite(points).all():
                raise InputError(f"Points must be finite, and of shape (points, {dim}).")
            if points[:, dim:].any():
                raise InputError("The mesh is in 2D, so the points' third coordinate must be 0.")
            values, gradients, fluxes = _at(local, nodal, points[:, :dim])
        return FineScale(values, gradients, np.ones(len(points), bool), flux=fluxes)

    with user_code(comm):
        if (geometry := Geometry.of(where)).dim != dim:
            raise InputError(f"The fine mesh must be in {dim}D, as the coarse one is.")

    def function(name: str, *element: Any) -> dolfinx.fem.Function:
        return dolfinx.fem.Function(dolfinx.fem.functionspace(where, element), name=name)

    value, solid = function("u", "Lagrange", 1), function("solid", "DG", 0)
    gradient, flux = (function(name, "DG", 0, (dim,)) for name in ("gradient", "flux"))
    nodes = value.function_space.tabulate_dof_coordinates()[:, :dim]
    # The two meshes need not be on the same ranks.
    with user_code(comm_of(where)), user_code(comm):
        values, gradients, fluxes = _at(local, nodal, np.r_[nodes, geometry.centres])
    value.x.array[:], solid.x.array[:] = values[: len(nodes)], 1.0
    value.x.scatter_forward()
    fill(gradient, gradients[len(nodes) :, None])
    fill(flux, fluxes[len(nodes) :, None])
    return FineScale(value, gradient, solid, flux=flux)


def _at(local: LocalProblems, nodal: Array, points: Array) -> tuple[Array, Array, Array]:
    """The value, the gradient and the flux, by a full solve in each element that holds a point."""
    elements, patch = local.elements, local.patch
    holders, reference = elements.locate(points)
    values, (gradients, fluxes) = np.empty(len(points)), np.empty((2, *points.shape))
    order = np.argsort(holders)
    starts = np.searchsorted(holders[order], np.arange(len(elements) + 1))
    for members in local.batches(np.unique(holders)):
        coefficients = local.coefficients(members)
        correctors, states = local.states(coefficients)
        # The combination of local solutions with the coarse function's mean on each face.
        coarse = np.diff(nodal[members])[..., None] / patch.n
        loads = (invert(patch.mean(states).mT)[0] @ coarse)[..., 0]
        corrector = np.einsum("ml,mlu->mu", loads, correctors)
        constant = nodal[members].mean(axis=1) - patch.face_mean(corrector)

        asked = np.concatenate([order[starts[k] : starts[k + 1]] for k in members])
        own = np.repeat(np.arange(len(members)), starts[members + 1] - starts[members])
        cells, nodes, steps = patch.locate(reference[asked])
        state = np.einsum("pl,pli->pi", loads[own], states[own, ..., cells])
        from_centre = patch.n * (reference[asked] - centroid(patch.dim))
        values[asked] = constant[own] + np.pad(corrector, ((0, 0), (0, 1)))[own, nodes]
        values[asked] += (loads[own] * from_centre + (state - loads[own]) * steps).sum(axis=1)

        shapes = elements.shapes[members]
        push = patch.n * invert(elements.edges[shapes])[0]
        gradients[asked] = np.einsum("pij,pj->pi", push[own], state)
        frames = elements.frames[shapes]
        push = frames @ frames.mT @ push
        fluxes[asked] = np.einsum("pij,pjk,pk->pi", push[own], coefficients[own, ..., cells], state)
    return values, gradients, fluxes
