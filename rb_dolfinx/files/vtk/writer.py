"""VTK's XML format for unstructured grids, written from NumPy arrays alone."""

from __future__ import annotations

import math
import zlib
from base64 import b64encode
from collections.abc import Mapping
from typing import IO
from xml.sax.saxutils import quoteattr

import numpy as np

from rb_dolfinx.core.archive import PathLike, replacing

Arrays = Mapping[str, np.ndarray]

# For each cell type: VTK's number, and its order of the vertices, which come in Basix's order.
_CELLS = {
    "triangle": (5, [0, 1, 2]),
    "quadrilateral": (9, [0, 1, 3, 2]),
    "tetrahedron": (10, [0, 1, 2, 3]),
    "hexahedron": (12, [0, 1, 3, 2, 4, 5, 7, 6]),
}
_MIRRORS = {
    "triangle": [0, 2, 1],
    "quadrilateral": [0, 2, 1, 3],
    "tetrahedron": [0, 2, 1, 3],
    "hexahedron": [0, 2, 1, 3, 4, 6, 5, 7],
}
_NUMBERS = {"f": "Float", "i": "Int", "u": "UInt"}
_BLOCK_BYTES = 2**20
_OPENING = """<?xml version="1.0" encoding="UTF-8"?>
<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64"
 compressor="vtkZLibDataCompressor">
<UnstructuredGrid>
<Piece NumberOfPoints="{points}" NumberOfCells="{cells}">
"""
_CLOSING = "</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"


def write_vtu(
    path: PathLike,
    cell_type: str,
    points: np.ndarray,
    cells: np.ndarray,
    nodal: Arrays,
    cellwise: Arrays,
) -> None:
    """Write straight-sided cells, each with a positive volume, and arrays on them.

    The arrays hold scalars, or vectors or tensors in space, which ParaView wants in 3D.
    """
    number, order = _CELLS[cell_type]
    mirrored = _is_inverted(points, cells)[:, None]
    sections = {
        "Points": {"Points": points},
        "Cells": {
            "connectivity": np.where(mirrored, cells[:, _MIRRORS[cell_type]], cells)[
                :, order
            ].ravel(),
            "offsets": len(order) * np.arange(1, len(cells) + 1),
            "types": np.full(len(cells), number, np.uint8),
        },
        "PointData": nodal,
        "CellData": cellwise,
    }
    with replacing(path) as file:
        file.write(_OPENING.format(points=len(points), cells=len(cells)).encode())
        for section, arrays in sections.items():
            file.write(f"<{section}>\n".encode())
            for name, values in arrays.items():
                _write_array(file, name, _in_3d(values))
            file.write(f"</{section}>\n".encode())
        file.write(_CLOSING.encode())


def _is_inverted(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Whether the edges at each cell's first vertex are left-handed."""
    dim = points.shape[1]
    ends = 1 + np.arange(dim) if cells.shape[1] == dim + 1 else 2 ** np.arange(dim)
    return np.linalg.det(points[cells[:, ends]] - points[cells[:, :1]]) < 0


def _in_3d(values: np.ndarray) -> np.ndarray:
    if values.ndim == 1:
        return values
    return np.pad(values, [(0, 0), *((0, 3 - length) for length in values.shape[1:])])


def _write_array(file: IO[bytes], name: str, values: np.ndarray) -> None:
    """A table of the blocks' sizes, then the compressed blocks. Each part is in Base64."""
    number = f"{_NUMBERS[values.dtype.kind]}{8 * values.itemsize}"
    width = f' NumberOfComponents="{math.prod(values.shape[1:])}"' if values.ndim > 1 else ""
    data = np.ascontiguousarray(values, values.dtype.newbyteorder("<")).ravel().view(np.uint8)
    starts = range(0, len(data), _BLOCK_BYTES)
    blocks = [zlib.compress(data[start : start + _BLOCK_BYTES].data, 1) for start in starts]
    sizes = [len(blocks), _BLOCK_BYTES, len(data) % _BLOCK_BYTES, *map(len, blocks)]
    tag = f'<DataArray type="{number}" Name={quoteattr(name)}{width} format="binary">\n'
    file.write(tag.encode())
    file.write(b64encode(np.array(sizes, "<u8").tobytes()))
    file.write(b64encode(b"".join(blocks)))
    file.write(b"\n</DataArray>\n")
