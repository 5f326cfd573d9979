"""Reading a mesh file into plain arrays. Serial: nothing here communicates."""

import os
from pathlib import Path

import numpy as np

from rb_dolfinx.core.errors import Error, FileError
from rb_dolfinx.files.cell_validity import check_cells
from rb_dolfinx.files.element_groups import assign_phases
from rb_dolfinx.files.elements import element_order, is_straight, split_quadrilaterals, to_basix
from rb_dolfinx.files.extensions import FORMATS
from rb_dolfinx.files.mesh_data import MeshData
from rb_dolfinx.files.raw_mesh import DIMENSIONS, Block, Floats, Integers, RawMesh, Selection
from rb_dolfinx.files.selection import as_selection
from rb_dolfinx.files.tetrahedra import split_into_tetrahedra
from rb_dolfinx.files.topology import VERTEX_COUNTS


def read_mesh(path: str | os.PathLike[str], phases: object = None) -> MeshData:
    """Read the cells and phases of a Gmsh, XDMF, VTK, Medit or Abaqus file.

    Boundary elements and unused nodes are dropped, and a flat mesh loses its z coordinate.

    Args:
        path: The file. Its extension, in either case, selects the format.
        phases: The sets, the groups or the one cell array to take as the phases.

    Returns:
        A mesh of one cell type. Its notices say what was repaired or assumed.

    Raises:
        FileError: If the file cannot be used. The message names the file and the cause.
        InputError: If `phases` is malformed, or names what the file does not hold.
        SetupError: If the format needs a package that is not installed.
    """
    selection = as_selection(phases)
    try:
        return _mesh_data(_parse(Path(path), selection), selection)
    except OSError as error:
        cause = error.strerror or error
        raise FileError(f"Cannot read the mesh {os.fspath(path)}: {cause}.") from error.__cause__


def _parse(path: Path, phases: Selection) -> RawMesh:
    size = path.stat().st_size
    if path.suffix.lower() not in FORMATS:
        raise FileError(f"its extension is none of {', '.join(FORMATS)}")
    if size == 0:
        raise FileError("the file is empty")
    format_name, parse = FORMATS[path.suffix.lower()]
    try:
        return parse(path, phases)
    except (Error, OSError, MemoryError):
        raise
    except Exception as error:  # damage surfaces as anything, from zlib.error to AssertionError
        detail = f"{type(error).__name__}: {str(error)[:200]}".rstrip(": ")
        raise FileError(f"it is truncated or not valid {format_name} ({detail})") from error


def _mesh_data(raw: RawMesh, selection: Selection) -> MeshData:
    points, shape, cells, tags, type_notices = _one_cell_type(_coordinates(raw), raw.blocks)
    cells, tags, group_notices = assign_phases(cells, tags, raw.names, selection is not None)
    notices = [*raw.notices, *type_notices, *group_notices]
    degree = 1 if cells.shape[1] == VERTEX_COUNTS[shape] else 2
    if degree == 2 and is_straight(shape, points, cells):
        degree, cells = 1, cells[:, : VERTEX_COUNTS[shape]]
        notices.append("The second-order elements are all straight, so the geometry has degree 1.")
    used, inverse = np.unique(cells, return_inverse=True)
    phases = set(np.unique(tags).tolist())
    names = {name: tag for name, tag in raw.names.items() if tag in phases}
    cells = inverse.reshape(cells.shape).astype(np.int64)
    mesh = MeshData(points[used], cells, shape, degree, tags, names, tuple(notices))
    check_cells(mesh)
    return mesh


def _coordinates(raw: RawMesh) -> Floats:
    """Check the points that the elements use, and return as many coordinates as they need."""
    used = np.unique(np.concatenate([block.nodes.ravel() for block in raw.blocks]))
    if len(missing := used[(used < 0) | (used >= len(raw.points))]):
        raise FileError(f"an element uses node {missing[0]}, which is not defined")
    points, dimension = raw.points[used], DIMENSIONS[raw.blocks[0].shape]
    if len(faulty := points[~np.isfinite(points).all(axis=1)]):
        raise FileError(f"the coordinates of a node are not finite: {faulty[0].tolist()}")
    if points.shape[1] < dimension:
        raise FileError(f"its elements are {dimension}D, but its nodes are {points.shape[1]}D")
    extent = np.ptp(points, axis=0)
    if (extent[dimension:] > 1e-6 * extent.max()).any():
        raise FileError(
            "it is a surface in 3D; a 2D mesh must lie in a plane of constant z, and a 3D mesh "
            "needs volume elements (in Gmsh, a physical volume)"
        )
    return raw.points[:, :dimension]


def _one_cell_type(
    points: Floats, blocks: list[Block]
) -> tuple[Floats, str, Integers, Integers, list[str]]:
    """Join the blocks into points, a shape, cells in Basix's order, their tags, and notices."""
    kinds = sorted({(block.shape, block.nodes.shape[1]) for block in blocks})
    if len({element_order(*kind) for kind in kinds}) > 1:
        listing = " and ".join(f"{size}-node {shape}" for shape, size in kinds)
        raise FileError(f"it mixes {listing} elements; use one order")
    blocks = [_joined(blocks, *kind) for kind in kinds]
    shapes = sorted({shape for shape, _ in kinds})
    cells, tags, notices = [], [], []
    if DIMENSIONS[shapes[0]] == 3 and shapes not in (["hexahedron"], ["tetrahedron"]):
        split = " and ".join(shape for shape in shapes if shape != "tetrahedron")
        notices.append(f"Each {split} was split into tetrahedra.")
        points, tetrahedra = split_into_tetrahedra(points, blocks)
        blocks = [tetrahedra]
    for block in blocks:
        (points, nodes), groups = to_basix(block.shape, points, block.nodes), block.tags
        if block.shape == "quadrilateral" and "triangle" in shapes:
            nodes, groups = split_quadrilaterals(points, nodes), groups.repeat(2)
            notices = ["The mesh also has triangles, so each quadrilateral was split in two."]
        cells.append(nodes)
        tags.append(groups)
    return points, blocks[-1].shape, np.concatenate(cells), np.concatenate(tags), notices


def _joined(blocks: list[Block], shape: str, size: int) -> Block:
    alike = [block for block in blocks if (block.shape, block.nodes.shape[1]) == (shape, size)]
    nodes = np.concatenate([block.nodes for block in alike])
    return Block(shape, nodes, np.concatenate([block.tags for block in alike]))
