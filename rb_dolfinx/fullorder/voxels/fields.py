"""Vectors on an image as the fields of a model, and as DOLFINx functions."""

from __future__ import annotations

import dolfinx
import numpy as np

from rb_dolfinx.cell.domain import Domain
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.fullorder.voxels.space import VoxelSpace
from rb_dolfinx.online.fields import VoxelFields
from rb_dolfinx.runtime.parallel import total
from rb_dolfinx.runtime.sharing import joined_per_machine


def voxel_fields(space: VoxelSpace, basis: Array) -> VoxelFields:
    """The fields of a basis, whole on every rank. Collective."""
    domain, law, grid = space.coefficient.domain, space.coefficient.law, space.grid
    assert domain.voxels is not None
    # A node's weight is the number of solid voxels around it.
    solid = (grid.layers[..., : grid.nodes[-1]] != grid.void).astype(np.uint8)
    weights = solid[:-1] + solid[1:]
    for axis in range(1, grid.dim):
        weights += np.roll(weights, 1, axis)
    # A component that is held on some face stays as it is.
    free = ~np.any(space.load_class.odd or [[False]], axis=1)
    centred = np.empty((len(grid.planes), len(basis), *grid.nodes[1:], grid.components))
    for vector, out in zip(basis, centred.swapaxes(0, 1), strict=True):
        nodal = space.stencil.field(vector).reshape(grid.shape)
        sums = total(grid.comm, [np.vdot(part, weights) for part in nodal.swapaxes(0, 1)])
        np.subtract(np.moveaxis(nodal, 1, -1), free * sums / (2**grid.dim * domain.size), out=out)
    return VoxelFields(
        regions=domain.voxels.regions,
        phases=np.array([*domain.fractions]),
        sides=domain.voxels.sides,
        basis=joined_per_machine(grid.comm, centred).swapaxes(0, 1),
        law_weights=law.weights,
        law_matrices=law.matrices,
        boundary=domain.boundary,
        law_across=law.across,
    )


def voxel_functions(domain: Domain, fields: VoxelFields) -> list[dolfinx.fem.Function]:
    """The basis on the cell's mesh, which this builds. Collective."""
    components, nodes = fields.basis.shape[-1], fields.basis.shape[1:-1]
    shape = (components,) if components > 1 else ()
    space = dolfinx.fem.functionspace(domain.meshed.mesh, ("Lagrange", 1, shape))
    places = space.tabulate_dof_coordinates()[:, : domain.dim] / fields.sides * fields.regions.shape
    indices = np.rint(places).astype(int) % nodes
    functions = [dolfinx.fem.Function(space) for _ in fields.basis]
    for function, values in zip(functions, fields.basis, strict=True):
        function.x.array[:] = values[*indices.T].ravel()
    return functions
