"""VTK's XML files, and the parallel ones (.pvtu and so on) that list a file for each piece."""

from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from rb_dolfinx.core.errors import FileError
from rb_dolfinx.files.pieces import Arrays, named_arrays
from rb_dolfinx.files.raw_mesh import Floats, Integers
from rb_dolfinx.files.text import integers, numbers, read_content
from rb_dolfinx.files.vtk.cell_types import CellList, polydata_cells, structured_cells
from rb_dolfinx.files.vtk.datasets import Dataset, cell_counts, product_points
from rb_dolfinx.files.vtk.image import Image, assembled, point_counts
from rb_dolfinx.files.vtk.xml_arrays import XmlFile
from rb_dolfinx.files.xml_text import data_file

_KINDS = ("UnstructuredGrid", "PolyData", "ImageData", "RectilinearGrid", "StructuredGrid")


def parse_xml(content: bytes, folder: Path) -> Image | list[Dataset]:
    """Return the image, or the pieces of the mesh, in an XML file."""
    file = XmlFile(content)
    name = file.root.get("type", "")
    kind = name if name in _KINDS else name.removeprefix("P")
    if kind not in _KINDS:
        raise FileError(f"VTK data of the type {name!r} is not supported")
    grid = _child(file.root, name)
    sources = iter([file]) if kind == name else _listed_files(grid, folder)
    pieces = (
        (source, piece)
        for source in sources
        for piece in _child(source.root, kind).iterfind("Piece")
        if not _is_empty(piece)
    )
    if kind != "ImageData":
        return [_dataset(source, piece, kind) for source, piece in pieces]
    if not (parts := [_image(source, piece, grid) for source, piece in pieces]):
        raise FileError("its image is empty")
    return assembled(parts, _extent(grid, "WholeExtent"))


def _listed_files(grid: Element, folder: Path) -> Iterator[XmlFile]:
    for name in dict.fromkeys(piece.attrib["Source"] for piece in grid.iterfind("Piece[@Source]")):
        yield XmlFile(read_content(data_file(folder, name)))


def _is_empty(piece: Element) -> bool:
    if "Extent" in piece.attrib and "NumberOfPoints" not in piece.attrib:
        return not prod(point_counts(_extent(piece)))
    return not int(piece.attrib["NumberOfPoints"])


def _image(file: XmlFile, piece: Element, grid: Element) -> Image:
    origin = numbers(grid.get("Origin", "0 0 0")).reshape(3)
    spacing = numbers(grid.get("Spacing", "1 1 1")).reshape(3)
    direction = numbers(grid.get("Direction", "1 0 0 0 1 0 0 0 1")).reshape(3, 3)
    counts = point_counts(extent := _extent(piece))
    arrays = _arrays(file, piece, prod(cell_counts(counts)), prod(counts))
    return Image(extent, origin, spacing, direction, *arrays)


def _dataset(file: XmlFile, piece: Element, kind: str) -> Dataset:
    if kind == "UnstructuredGrid":
        points = _points(file, piece, int(piece.attrib["NumberOfPoints"]))
        lists, count = _child(piece, "Cells"), int(piece.attrib["NumberOfCells"])
        cells = CellList(_named(file, lists, "types", count), *_cell_list(file, lists, count))
    elif kind == "PolyData":
        points = _points(file, piece, int(piece.attrib["NumberOfPoints"]))
        cells = polydata_cells(
            {
                name: _cell_list(file, _child(piece, name), count)
                for name in ("Verts", "Lines", "Polys", "Strips")
                if (count := int(piece.get(f"NumberOf{name}", 0)))
            }
        )
    else:
        counts = point_counts(_extent(piece))
        if kind == "StructuredGrid":
            points = _points(file, piece, prod(counts))
        else:
            axes = zip(_child(piece, "Coordinates"), counts, strict=True)
            points = product_points(*(file.array(axis, count) for axis, count in axes))
        cells = structured_cells(counts)
    return Dataset(points, cells, *_arrays(file, piece, len(cells.types), len(points)))


def _points(file: XmlFile, piece: Element, count: int) -> Floats:
    return file.array(_child(piece, "Points/*"), count).astype(np.float64).reshape(count, -1)


def _cell_list(file: XmlFile, lists: Element, count: int) -> tuple[Integers, Integers]:
    """Return the number of nodes of each cell, and all their nodes in turn."""
    sizes = np.diff(_named(file, lists, "offsets", count), prepend=0)
    return sizes, _named(file, lists, "connectivity", int(sizes.sum()))


def _named(file: XmlFile, lists: Element, name: str, count: int) -> Integers:
    if not count:
        return np.empty(0, dtype=np.int64)
    return integers(file.array(_child(lists, f"*[@Name='{name}']"), count))


def _arrays(file: XmlFile, piece: Element, cells: int, points: int) -> tuple[Arrays, Arrays]:
    def on(place: str, count: int) -> Iterator[tuple[str, NDArray[Any]]]:
        # VTK leaves out the type of an array that it cannot write.
        for element in piece.iterfind(f"{place}/*[@type]"):
            yield element.get("Name", ""), file.array(element, count)

    return named_arrays(on("CellData", cells)), named_arrays(on("PointData", points))


def _extent(element: Element, name: str = "Extent") -> Integers:
    return integers(numbers(element.attrib[name])).reshape(3, 2)


def _child(parent: Element, path: str) -> Element:
    if (child := parent.find(path)) is None:
        raise FileError(f"its {parent.tag} lacks the element {path}")
    return child
