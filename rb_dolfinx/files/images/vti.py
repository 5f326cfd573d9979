"""VTK's images: reading one as a scan, and writing fields on voxels for ParaView."""

import re
from collections.abc import Iterator, Mapping, Sequence
from math import prod
from pathlib import Path

import numpy as np

from rb_dolfinx.core.archive import PathLike, replacing
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.files.images.scan import BATCH, Scan, VoxelSize
from rb_dolfinx.files.vtk import read_vtk_image
from rb_dolfinx.files.vtk.writer import in_3d, write_array

SUFFIXES = (".vti", ".pvti", ".vtk")
_OPENING = """<?xml version="1.0" encoding="UTF-8"?>
<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64"
 compressor="vtkZLibDataCompressor">
<ImageData WholeExtent="{extent}" Origin="0 0 0" Spacing="{spacing}">
<Piece Extent="{extent}">
<CellData>
"""
_CLOSING = "</CellData>\n</Piece>\n</ImageData>\n</VTKFile>\n"


def least_vtk_shape(path: Path) -> tuple[int, ...] | None:
    """The cells that the header counts. Values on the points make one more voxel each way."""
    with path.open("rb") as file:
        header = file.read(2**16)
    if found := re.search(rb"WholeExtent\s*=\s*[\"']([-\d\s]+)", header):
        cells = np.diff(np.array(found[1].split(), int).reshape(3, 2)).ravel()
    elif found := re.search(rb"(?im)^\s*DIMENSIONS((?:\s+\d+){3})", header):
        cells = np.array(found[1].split(), int) - 1
    else:
        return None
    shape = tuple(cells[cells > 0].tolist())
    return (shape[:2] if shape[2:] == (1,) else shape) if len(shape) > 1 else None


def open_vtk(path: Path, array: str | None) -> Scan:
    """The named array, or else the only one or the one with the phases. It is read at once."""
    values, spacing, notices = read_vtk_image(path, array)
    lengths = dict(zip("zyx"[3 - values.ndim :], values.shape, strict=True))
    size = VoxelSize(dict(zip("xyz", spacing, strict=False)))
    return Scan(lengths, values.dtype, [values], size, notices)


def write_vti(
    path: PathLike, spacing: Sequence[float] | np.ndarray, cellwise: Mapping[str, np.ndarray]
) -> None:
    """Write arrays on voxels as a compressed VTK image, a few slices at a time. Serial.

    Args:
        path: The file. It is replaced only once the new one is whole.
        spacing: The two or three sides of a voxel.
        cellwise: Arrays indexed [y0, y1] or [y0, y1, y2], with further axes for components.
            Vectors and tensors of the plane are padded with zeros, since ParaView wants 3D.

    Raises:
        InputError: If the arrays are not real numbers on one grid, or a side is not positive.
        FileError: If the file cannot be written.
    """
    sides = np.asarray(spacing, float)
    if sides.shape not in ((2,), (3,)) or not (np.isfinite(sides) & (sides > 0)).all():
        raise InputError(f"spacing must be two or three positive lengths, not {spacing!r}.")
    dim = len(sides)
    grids = {values.shape[:dim] for values in cellwise.values()}
    if len(grids) != 1 or any(v.ndim < dim or not v.size for v in cellwise.values()):
        shapes = {name: values.shape for name, values in cellwise.items()}
        raise InputError(f"The arrays must lie on one {dim}D grid, but have the shapes {shapes}.")
    for name, values in cellwise.items():
        if values.dtype.kind not in "biuf":
            raise InputError(f"The array {name!r} must hold real numbers, not {values.dtype}.")
    (grid,) = grids
    opening = _OPENING.format(
        extent=" ".join(f"0 {count}" for count in (*grid, 0)[:3]),
        spacing=" ".join(map(repr, [*sides.tolist(), float(sides.min())][:3])),
    )
    with replacing(path) as file:
        file.write(opening.encode())
        for name, values in cellwise.items():
            write_array(file, name, _rows(values, dim), prod(grid))
        file.write(_CLOSING.encode())


def _rows(values: np.ndarray, dim: int) -> Iterator[np.ndarray]:
    """Batches with a row for each voxel, with y0 fastest."""
    layers = values.swapaxes(0, dim - 1)
    components = values.shape[dim:]
    is_planar = dim == 2 and components in ((2,), (2, 2))
    dtype = values.dtype
    if dtype.kind == "b":
        dtype = np.dtype(np.uint8)
    elif dtype.kind == "f":  # VTK has neither half nor extended precision
        dtype = np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
    step = max(1, BATCH // layers[0].size)
    for start in range(0, len(layers), step):
        rows = np.ascontiguousarray(layers[start : start + step], dtype).reshape(-1, *components)
        yield in_3d(rows) if is_planar else rows
