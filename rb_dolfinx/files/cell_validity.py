"""Refusal of degenerate, tangled and overlapping cells."""

import basix
import numpy as np
from numpy.typing import NDArray

from rb_dolfinx.core.errors import FileError
from rb_dolfinx.files.mesh_data import MeshData
from rb_dolfinx.files.raw_mesh import Integers, row_labels

# Each facet's vertices, anticlockwise as seen from outside the reference cell.
_OUTWARD_FACETS = {
    "triangle": "01 12 20",
    "quadrilateral": "01 13 32 20",
    "tetrahedron": "021 013 032 123",
    "hexahedron": "0231 0154 0462 1375 2673 4576",
}
_FLATNESS = 1e-10


def check_cells(mesh: MeshData) -> None:
    """Raise a `FileError` that names a cell which cannot be integrated over.

    Cells may have either orientation.
    """
    repeats_node = (np.diff(np.sort(mesh.cells, axis=1), axis=1) == 0).any(axis=1)
    _refuse(mesh, repeats_node, "is degenerate: it uses a node twice")
    lowest, highest = _scaled_jacobian_range(mesh)
    _refuse(mesh, np.maximum(-lowest, highest) <= _FLATNESS, "is degenerate: it is flat")
    changes_sign = (lowest < -_FLATNESS) & (highest > _FLATNESS)
    _refuse(mesh, changes_sign, "is tangled: its Jacobian changes sign")
    _refuse(mesh, _overlaps(mesh, highest > _FLATNESS), "overlaps a neighbour: the mesh is tangled")


def _refuse(mesh: MeshData, faulty: NDArray[np.bool_], fault: str) -> None:
    if faulty.any():
        centre = ", ".join(f"{x:.6g}" for x in mesh.points[mesh.cells[faulty][0]].mean(axis=0))
        others = f" (one of {faulty.sum()})" if faulty.sum() > 1 else ""
        raise FileError(f"the {mesh.cell_type} centred at ({centre}){others} {fault}")


def _scaled_jacobian_range(mesh: MeshData) -> NDArray[np.float64]:
    """Return each cell's least and greatest determinant of the Jacobian with unit columns."""
    cell_type = basix.CellType[mesh.cell_type]
    element = basix.create_element(
        basix.ElementFamily.P, cell_type, mesh.degree, basix.LagrangeVariant.equispaced
    )
    is_affine = mesh.cells.shape[1] == mesh.points.shape[1] + 1
    divisions = 0 if is_affine else 2 * mesh.degree
    samples = basix.create_lattice(cell_type, divisions, basix.LatticeType.equispaced, True)
    coordinates = mesh.points[mesh.cells] - mesh.points[mesh.cells[:, :1]]
    lowest, highest = np.full(len(mesh.cells), np.inf), np.full(len(mesh.cells), -np.inf)
    for gradients in np.asarray(element.tabulate(1, samples))[1:, :, :, 0].swapaxes(0, 1):
        tangents = gradients @ coordinates
        lengths = np.linalg.norm(tangents, axis=2, keepdims=True)
        # A tangent that vanishes, as at a quarter-point node, has no direction but round-off.
        lengths[lengths <= _FLATNESS * lengths.max(axis=1, keepdims=True)] = np.inf
        determinants = np.linalg.det(tangents / lengths)
        lowest, highest = np.minimum(lowest, determinants), np.maximum(highest, determinants)
    return np.array([lowest, highest])


def _overlaps(mesh: MeshData, is_positive: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Mark cells that lie on the same side of a facet as another one.

    A simplex turned inside out by a misplaced node looks just like one that is numbered the
    other way round. Only its neighbours give it away.
    """
    local = [[int(vertex) for vertex in facet] for facet in _OUTWARD_FACETS[mesh.cell_type].split()]
    facets: Integers = mesh.cells[:, local].reshape(-1, len(local[0]))
    if facets.shape[1] == 2:
        ascends = facets[:, 0] < facets[:, 1]
    else:
        rows, least = np.arange(len(facets)), facets.argmin(axis=1)
        ascends = facets[rows, (least + 1) % facets.shape[1]] < facets[rows, least - 1]
    sides = 2 * row_labels(np.sort(facets, axis=1)) + (ascends == is_positive.repeat(len(local)))
    return np.asarray((np.bincount(sides)[sides] > 1).reshape(-1, len(local)).any(axis=1))
