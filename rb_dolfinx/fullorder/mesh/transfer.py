"""Carrying a field on a mesh's nodes over to the refined mesh."""

from __future__ import annotations

import numpy as np

from rb_dolfinx.cell.builder import original_cells
from rb_dolfinx.cell.domain import Domain
from rb_dolfinx.cell.geometry import Geometry, tabulate
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.runtime.parallel import joined


def on_refined_nodes(coarse: Domain, fine: Domain, nodal: Array) -> Array:
    """The same piecewise polynomial, on the nodes of ``fine = refine(coarse)``. Collective."""
    comm, old, new = coarse.comm, coarse.meshed.geometry, fine.meshed.geometry
    # The two meshes are partitioned differently, so each rank takes the whole coarse one.
    order = np.argsort(joined(comm, original_cells(coarse.meshed.mesh)), kind="stable")
    points, values = (joined(comm, array[old.cells])[order] for array in (old.points, nodal))
    numbering = np.arange(points[..., 0].size).reshape(points.shape[:2])
    whole = Geometry(old.cell_type, old.degree, points.reshape(-1, old.dim), numbering)

    parents = np.zeros(len(new.points), np.intp)
    parents[new.cells] = _parents(coarse, fine)[:, None]
    basis = tabulate(old.cell_type, old.degree, whole.pull_back(parents, new.points)[0])[0]
    return np.einsum("pn,pni->pi", basis, values[parents])


def _parents(coarse: Domain, fine: Domain) -> np.ndarray:
    """The element that each owned fine one was split from, in the order of the input."""
    own = original_cells(fine.meshed.mesh)
    if coarse.voxels is None or fine.voxels is None:
        return own // 2**coarse.dim
    solid = coarse.voxels.regions < len(coarse.fractions)
    places = np.argwhere(fine.voxels.regions < len(fine.fractions))[own] // 2
    return solid.cumsum().reshape(solid.shape)[tuple(places.T)] - 1
