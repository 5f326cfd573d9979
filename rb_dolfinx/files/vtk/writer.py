"""VTK's XML format for unstructured grids and its arrays, written from NumPy arrays alone."""

from __future__ import annotations

import math
import os
import zlib
from base64 import b64encode
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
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
    # A plane cell that is turned in space has no sign, and either order will do.
    flat = cell_type in ("triangle", "quadrilateral")
    mirrored = _is_inverted(points[:, :2] if flat else points, cells)[:, None]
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
                write_array(file, name, [in_3d(values)], len(values))
            file.write(f"</{section}>\n".encode())
        file.write(_CLOSING.encode())


def _is_inverted(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Whether the edges at each cell's first vertex are left-handed."""
    dim = points.shape[1]
    ends = 1 + np.arange(dim) if cells.shape[1] == dim + 1 else 2 ** np.arange(dim)
    return np.linalg.det(points[cells[:, ends]] - points[cells[:, :1]]) < 0


def in_3d(values: np.ndarray) -> np.ndarray:
    """Pad the vector or the tensor in each row with zeros."""
    if values.ndim == 1:
        return values
    return np.pad(values, [(0, 0), *((0, 3 - length) for length in values.shape[1:])])


def write_array(file: IO[bytes], name: str, batches: Iterable[np.ndarray], count: int) -> None:
    """Write a DataArray of `count` rows, which come in batches of one type.

    It is a table of the blocks' sizes, then the compressed blocks. Each part is in Base64.
    """
    batches = iter(batches)
    first = next(batches)
    number = f"{_NUMBERS[first.dtype.kind]}{8 * first.itemsize}"
    components = math.prod(first.shape[1:])
    width = f' NumberOfComponents="{components}"' if first.ndim > 1 else ""
    tag = f'<DataArray type="{number}" Name={quoteattr(name)}{width} format="binary">\n'
    file.write(tag.encode())
    total = count * components * first.itemsize
    table = np.zeros(3 + math.ceil(total / _BLOCK_BYTES), "<u8")
    table[:3] = len(table) - 3, _BLOCK_BYTES, total % _BLOCK_BYTES
    # The sizes are known only afterwards, so the table is written twice.
    table_position = file.tell()
    file.write(b64encode(table.tobytes()))
    pending = b""
    for index, block in enumerate(_blocks(chain([first], batches)), 3):
        compressed = zlib.compress(block, 1)
        table[index] = len(compressed)
        pending += compressed
        whole = len(pending) - len(pending) % 3  # Base64 takes three bytes at a time
        file.write(b64encode(pending[:whole]))
        pending = pending[whole:]
    file.write(b64encode(pending) + b"\n</DataArray>\n")
    file.seek(table_position)
    file.write(b64encode(table.tobytes()))
    file.seek(0, os.SEEK_END)


def _blocks(batches: Iterable[np.ndarray]) -> Iterator[bytes]:
    """The batches' little-endian bytes, cut anew into blocks of one size and a remainder."""
    block = b""
    for batch in batches:
        data = np.ascontiguousarray(batch, batch.dtype.newbyteorder("<")).ravel().view(np.uint8)
        while len(data):
            room = _BLOCK_BYTES - len(block)
            block, data = block + data[:room].tobytes(), data[room:]
            if len(block) == _BLOCK_BYTES:
                yield block
                block = b""
    if block:
        yield block
