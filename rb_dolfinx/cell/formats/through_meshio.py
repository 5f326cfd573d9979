"""The formats that meshio parses: VTK, VTU and binary Medit."""

import contextlib
import io
import re
import tempfile
from collections.abc import Callable
from pathlib import Path

import meshio
import numpy as np

from rb_dolfinx.cell.formats.cell_arrays import tagged_mesh
from rb_dolfinx.cell.formats.raw_mesh import DIMENSIONS, RawMesh, Selection, top_dimension
from rb_dolfinx.cell.formats.text import decode, integers, read_content
from rb_dolfinx.online.errors import FileError

_SHAPES = {"vertex": "point", "curve": "line", "quad": "quadrilateral"}
_SHAPES |= {"tetra": "tetrahedron", "wedge": "prism"}


def read_vtk(path: Path, phases: Selection) -> RawMesh:
    """Parse a legacy VTK file."""
    content = read_content(path)
    if re.match(rb"(?:[^\r\n]*(?:\r?\n|\r)){2}\s*ASCII", content, re.IGNORECASE):
        content = decode(content).encode()
    if b"CELL_DATA" in content:
        content += b"\n"  # Gmsh leaves it out after binary data, and meshio insists on it
    mesh = _parse(meshio.vtk.read, content, ".vtk")
    # meshio takes a file that ends among its cell types for a smaller mesh.
    declared = re.search(rb"(?m)^CELL_TYPES +(\d+)", content)
    lacks_cells = declared and int(declared[1]) != sum(map(len, mesh.cells))
    if lacks_cells or re.search(rb"\nCELL_DATA[\s\d]*\Z", content):
        raise FileError("the file is truncated")
    return _raw_mesh(mesh)


def read_vtu(path: Path, phases: Selection) -> RawMesh:
    """Parse an XML file of a VTK unstructured grid."""
    content = read_content(path)
    if content.count(b"<Piece") > 1:
        raise FileError("it has several pieces, whose nodes are not shared; merge them into one")
    if b"<AppendedData" not in content:  # all text, so a code page can be undone
        content = re.sub(r"^<\?xml.*?\?>", "", decode(content)).encode()
    # meshio turns down version 2, which DOLFINx and ParaView write and whose layout is the same.
    content = re.sub(rb"(<VTKFile[^>]*version=.)2\.\d", rb"\g<1>1.0", content, count=1)
    return _raw_mesh(_parse(meshio.vtu.read, content, ".vtu"))


def read_binary_medit(path: Path, phases: Selection) -> RawMesh:
    """Parse a binary Medit file."""
    return _raw_mesh(_parse(meshio.medit.read, path.read_bytes(), ".meshb"))


def _parse(read: Callable[[str], meshio.Mesh], content: bytes, suffix: str) -> meshio.Mesh:
    # meshio needs a real file, and prints what it skips.
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()) as log:
        copy = Path(folder, "mesh" + suffix)
        copy.write_bytes(content)
        mesh = read(str(copy))
    if skipped := re.search(r"cannot\s+handle\s+\(type\s+(\d+)", log.getvalue()):
        raise FileError(f"VTK cell type {skipped[1]} is not supported")
    return mesh


def _raw_mesh(mesh: meshio.Mesh) -> RawMesh:
    elements = [(_shape(block.type), block.data) for block in mesh.cells]
    dimension = top_dimension(elements)
    kept = [i for i, (shape, _) in enumerate(elements) if DIMENSIONS[shape] == dimension]
    arrays = {
        name: np.concatenate([parts[i].ravel() for i in kept]).astype(np.float64)
        for name, parts in mesh.cell_data.items()
        if all(parts[i].size == len(parts[i]) for i in kept)
    }
    cells = [(elements[i][0], integers(elements[i][1])) for i in kept]
    return tagged_mesh(np.asarray(mesh.points, dtype=np.float64), cells, arrays)


def _shape(meshio_type: str) -> str:
    family = meshio_type.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
    shape = _SHAPES.get(family, family)
    if shape not in DIMENSIONS or shape == "polyhedron":
        raise FileError(f"cells of type {meshio_type} are not supported")
    return shape
