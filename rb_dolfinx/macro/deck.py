"""A graded part as an input deck for Abaqus and CalculiX, written by one rank."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import basix
import dolfinx
import numpy as np

from rb_dolfinx.cell.geometry import Geometry
from rb_dolfinx.core.archive import PathLike
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.core.parameters import require_whole
from rb_dolfinx.files.abaqus.writer import write_deck
from rb_dolfinx.files.raw_mesh import Integers
from rb_dolfinx.files.topology import NODES
from rb_dolfinx.online.cards import Constants, require_material
from rb_dolfinx.online.result import energies_of
from rb_dolfinx.runtime.parallel import comm_of, gathered, notify, together, total

if TYPE_CHECKING:
    from rb_dolfinx.macro.field import EffectiveField

# Basix's vertices in Abaqus's order, for a cell of positive and of negative orientation.
_VERTICES = {
    "triangle": [[0, 1, 2], [0, 2, 1]],
    "quadrilateral": [[0, 1, 3, 2], [0, 2, 3, 1]],
    "tetrahedron": [[0, 1, 2, 3], [0, 2, 1, 3]],
    "hexahedron": [[0, 1, 3, 2, 4, 5, 7, 6], [0, 2, 3, 1, 4, 6, 7, 5]],
}
# Materials that agree in this many bits differ by round-off, and are written once.
_SHARED_BITS = 40
# CalculiX makes a plane element a solid of thickness 1, which loses digits if it is much wider
# than this. The third axis of such a part is softened to make up for it.
_WIDEST = 100.0
# CalculiX takes a smaller Jacobian determinant for a negative one, whatever the units.
_LEAST_JACOBIAN = 1e-20
# Its determinant over ours: its reference cells differ, and plane ones become solids.
_JACOBIAN_SHARE = {"triangle": 1 / 2, "quadrilateral": 1 / 8, "tetrahedron": 1, "hexahedron": 1 / 8}


def export_field(path: PathLike, field: EffectiveField, *, degree: int | None = None) -> None:
    """Write the field's mesh, with each element's mean tensor as its material. Collective.

    Args:
        path: The file, whose name ends in .inp.
        field: The field, as it was last evaluated.
        degree: The order of the elements; by default that of the mesh's geometry.
    """
    if Path(path).suffix.lower() != ".inp":
        raise InputError(f"Cannot write {path}: its name must end in .inp.")
    if not hasattr(field, "result"):
        raise InputError("The macro problem has no solution yet: call solve() first.")
    mesh, energies = field.tensor.function_space.mesh, energies_of(field.result)
    comm, geometry, kinematics = comm_of(mesh), Geometry.of(mesh), energies.kinematics
    physics, size, dim = kinematics.name, kinematics.strains, geometry.dim
    degree = geometry.degree if degree is None else degree
    require_whole("degree", degree, 1)

    reference, rule = geometry.rule(field.dx.metadata()["quadrature_degree"])
    weights = geometry.weights(reference, rule)
    with together(comm):
        if not weights.any(axis=1).all():
            raise InputError("The mesh has a cell without volume.")
        # The thermal stress is averaged with the tensor, since it is what the equations hold.
        laws = _means(weights, energies.upper[..., :size, :])
        require_material(physics, laws[..., :size])
        if size != (dim if physics == "conduction" else dim * (dim + 1) // 2):
            raise InputError(f"A {size} × {size} {physics} tensor fits no element in {dim}D.")
    if degree > 2:
        notify(comm, f"Abaqus and CalculiX have no elements of order {degree}; the deck has 2.")
    elif degree < geometry.degree:
        notify(comm, "The deck has elements of order 1, so curved sides become straight.")
    jacobians = _JACOBIAN_SHARE[geometry.cell_type] * weights / rule
    if tiny := int(total(comm, (jacobians < _LEAST_JACOBIAN).any(axis=1).sum())):
        notify(
            comm,
            f"{tiny} elements are too small for CalculiX, which will report a nonpositive "
            "Jacobian. Give the part in a smaller unit of length, and the materials to match.",
        )

    vertices, positions = _local_elements(mesh, geometry, quadratic=degree > 1)
    vertices, positions, laws = (gathered(comm, array) for array in (vertices, positions, laws))
    with together(comm):
        if comm.rank == 0:
            points, elements, order = _numbered(geometry.cell_type, vertices, positions)
            laws, material_of = _distinct(laws[order])
            across = min(1.0, _WIDEST / np.ptp(positions, axis=1).max()) ** 2
            materials = (_constants(physics, law, across) for law in laws)
            write_deck(path, physics, points, elements, materials, material_of)


def _means(weights: Array, matrices: Array) -> Array:
    """Each cell's mean, which is exact where the matrices are constant."""
    first, shares = matrices[:, 0], weights / weights.sum(axis=1, keepdims=True)
    return first + np.einsum("cp,cpij->cij", shares, matrices - first[:, None])


def _edges(shape: str) -> list[list[int]]:
    """The edges in the order of Abaqus's midside nodes."""
    return [node for node in NODES[shape] if len(node) == 2]


def _local_elements(
    mesh: dolfinx.mesh.Mesh, geometry: Geometry, *, quadratic: bool
) -> tuple[Integers, Array]:
    """This rank's elements in Abaqus's order: their global vertices, and where their nodes lie."""
    shape, count, cells = geometry.cell_type, len(geometry.vertices), geometry.cells
    written = geometry if quadratic else Geometry(shape, 1, geometry.points, cells[:, :count])
    jacobians = written.slopes(geometry.points, geometry.vertices.mean(axis=0, keepdims=True))
    mirrored = (np.linalg.slogdet(jacobians[:, 0])[0] < 0).astype(int)
    orders = np.array(_VERTICES[shape])
    vertices = np.take_along_axis(cells, orders[mirrored], axis=1)
    positions = geometry.points[vertices]
    if quadratic:
        if geometry.degree == 1:
            middles = positions[:, _edges(shape)].mean(axis=2)
        else:
            in_basix = [sorted(edge) for edge in basix.topology(basix.CellType[shape])[1]]
            edges = np.sort(orders[:, _edges(shape)]).tolist()
            columns = count + np.array([[in_basix.index(edge) for edge in row] for row in edges])
            middles = geometry.points[np.take_along_axis(cells, columns[mirrored], axis=1)]
        positions = np.concatenate([positions, middles], axis=1)
    return np.asarray(mesh.geometry.input_global_indices)[vertices], positions


def _numbered(shape: str, vertices: Integers, positions: Array) -> tuple[Array, Integers, Integers]:
    """Points and elements, numbered by position and not by rank, and the cell of each element.

    Vertices that coincide, as on the two lips of a crack, stay apart.
    """
    _, first, inverse = np.unique(vertices, return_index=True, return_inverse=True)
    corners = positions[:, : vertices.shape[1]].reshape(vertices.size, -1)[first]
    nodes = np.argsort(np.lexsort(corners.T))[inverse].reshape(vertices.shape)
    if positions.shape[1] > vertices.shape[1]:
        ends = np.sort(nodes[:, _edges(shape)])
        edges = np.unique(ends[..., 0] * len(corners) + ends[..., 1], return_inverse=True)[1]
        nodes = np.hstack([nodes, len(corners) + edges.reshape(len(nodes), -1)])
    points = np.empty((nodes.max() + 1, corners.shape[1]))
    points[nodes] = positions
    order = np.lexsort(np.sort(nodes).T[::-1])
    return points, nodes[order], order


def _distinct(laws: Array) -> tuple[Array, Integers]:
    """The distinct laws in the order of their first use, and the index of each given one."""
    size = laws.shape[1]
    roots = np.sqrt(np.diagonal(laws, axis1=1, axis2=2))
    scales = np.empty_like(laws)
    scales[..., :size] = roots[:, :, None] * roots[:, None, :]
    scales[..., size:] = np.abs(laws[..., size:]).max(axis=1, keepdims=True)
    last_bit = np.frexp(scales)[1] - _SHARED_BITS
    rounded = np.ldexp(np.round(np.ldexp(laws, -last_bit)), last_bit).reshape(len(laws), -1)
    _, first, inverse = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    return laws[np.sort(first)], np.argsort(np.argsort(first))[inverse.ravel()]


def _constants(physics: str, law: Array, across: float) -> Constants:
    """From a tensor, bordered by minus its thermal stress if it has one."""
    tensor, border = np.hsplit(law, [len(law)])
    expansion = np.linalg.solve(tensor, -border[:, 0]) if border.size else None
    return Constants.of(physics, tensor, expansion, across)
