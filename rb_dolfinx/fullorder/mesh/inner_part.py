"""The means and the fields of an oversampled cell, on the part that is averaged over."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from mpi4py import MPI

import dolfinx
import numpy as np

from rb_dolfinx.cell.geometry import Geometry, lagrange, tabulate
from rb_dolfinx.core.arrays import Array, Values
from rb_dolfinx.core.errors import SolverError
from rb_dolfinx.fullorder.coefficient import Coefficient
from rb_dolfinx.fullorder.mesh.forms import Forms
from rb_dolfinx.fullorder.terms import Field
from rb_dolfinx.kernel.quotient import unit_gradient_mixing
from rb_dolfinx.online.fields import CellFields
from rb_dolfinx.runtime.parallel import total

# A smaller share of the load, as the inner mean gradient, is lost in round-off.
_LEAST_GRADIENT = 1e-11


def inner_tensor(solved: Sequence[tuple[Forms, Array]], mu: Values) -> tuple[Array, Array]:
    """The tensor and its `unit_gradient_mixing`, from the correctors of each class of loads."""
    coefficient = solved[0][0].coefficient
    field, dim = coefficient.matrix.at(mu), coefficient.domain.dim
    flux, gradient = means = np.empty((2, dim, dim))
    for forms, correctors in solved:
        means[..., [*forms.load_class.loads]] = _inner_means(forms, field, correctors)
    if not np.linalg.svd(gradient, compute_uv=False)[-1] > _LEAST_GRADIENT:
        raise SolverError(
            "Under some load the inner part of the cell has no mean gradient, so the oversampled "
            "tensor is not defined."
        )
    inverse = np.linalg.inv(gradient)
    return flux @ inverse, unit_gradient_mixing(inverse, np.eye(dim))


def _inner_means(forms: Forms, field: Field, correctors: Array) -> Array:
    """The mean flux and the mean gradient over the inner part, with a column for each load."""
    quadrature = forms.coefficient.quadrature
    weights, means = forms.coefficient.inner_density * quadrature.weights, []
    for corrector, load in zip(correctors, forms.loads, strict=True):
        gradient = forms.state(corrector, load)
        pair = quadrature.apply(field, gradient), gradient
        means.append([np.tensordot(weights, values, 2) for values in pair])
    return total(quadrature.comm, means).transpose(1, 2, 0)


def mix_correctors(
    coefficient: Coefficient, functions: Sequence[dolfinx.fem.Function], mixing: Array
) -> None:
    """Replace the correctors by combinations of the coordinates y_k and of themselves."""
    domain, space = coefficient.domain.meshed, functions[0].function_space
    inner = np.flatnonzero(np.isin(domain.phases, coefficient.inner_phases))
    coordinates = space.tabulate_dof_coordinates().T[: domain.dim]
    nodal = mixing.T @ np.array([*coordinates, *(function.x.array for function in functions)])
    geometry = domain.geometry.subset(domain.geometry.cells[inner])
    nodal -= _means(domain.comm, coefficient, geometry, space.dofmap.list[inner], nodal)
    for function, values in zip(functions, nodal, strict=True):
        function.x.array[:] = values


def inner_fields(coefficient: Coefficient, fields: CellFields) -> CellFields:
    """The fields on the inner part, as a cell that its bounding box repeats.

    The basis begins with the coordinates y_k, since a corrector has an affine part.
    """
    inner = np.isin(fields.phases, coefficient.inner_phases)
    used_points, cells = _renumbered(fields.cells[inner])
    used_nodes, dofs = _renumbered(fields.dofs[inner])
    points = fields.points[used_points]
    geometry = Geometry(fields.cell_type, fields.geometry_degree, points, cells)
    coordinates = np.empty((len(used_nodes), geometry.dim))
    coordinates[dofs] = geometry.values(points, lagrange(fields.cell_type, fields.degree).points)
    basis = np.r_[coordinates.T, fields.basis[:, used_nodes, 0]]
    basis -= _means(MPI.COMM_SELF, coefficient, geometry, dofs, basis)
    return replace(
        fields,
        lattice=np.diag(np.ptp(points, axis=0)),
        points=points,
        cells=cells,
        phases=fields.phases[inner],
        dofs=dofs,
        basis=basis[..., None],
        displacements=fields.displacements[:, used_points],
        law_rows=fields.law_rows[inner],
        boundary="periodic",
        volume=coefficient.domain.lattice.volume / coefficient.inner_height,
    )


def _renumbered(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    used, positions = np.unique(numbers, return_inverse=True)
    return used, positions.reshape(numbers.shape)


def _means(
    comm: MPI.Comm, coefficient: Coefficient, geometry: Geometry, dofs: np.ndarray, nodal: Array
) -> Array:
    """The mean of each row of nodal values over some elements, as a column."""
    reference, weights = geometry.rule(coefficient.quadrature.degree)
    shapes = tabulate(geometry.cell_type, coefficient.degree, reference)[0]
    masses = (geometry.weights(reference, weights) @ shapes).ravel()
    masses = np.bincount(dofs.ravel(), masses, nodal.shape[1])
    return total(comm, nodal @ masses[:, None]) / total(comm, masses.sum())
