"""Legacy VTK files, of versions 2.0 to 5.1."""

import re
from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rb_dolfinx.core.errors import FileError
from rb_dolfinx.files.pieces import Arrays, named_arrays
from rb_dolfinx.files.raw_mesh import Integers
from rb_dolfinx.files.text import decode, integers
from rb_dolfinx.files.vtk.cell_types import CellList, polydata_cells, structured_cells
from rb_dolfinx.files.vtk.datasets import Dataset, product_points
from rb_dolfinx.files.vtk.image import Image, point_counts
from rb_dolfinx.files.vtk.legacy_stream import Stream

_HEADER = re.compile(rb"#\s*vtk(?:[^\r\n]*(?:\r?\n|\r)){2}\s*(ASCII|BINARY)", re.IGNORECASE)
_POLYDATA = {"VERTICES": "Verts", "LINES": "Lines", "POLYGONS": "Polys"}
_POLYDATA |= {"TRIANGLE_STRIPS": "Strips"}
_COORDINATES = ("X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES")
_HEADER_NUMBERS = {"DIMENSIONS": 3, "EXTENT": 6, "ORIGIN": 3, "SPACING": 3, "DIRECTION": 9}
# The numbers of components of the attributes that never hold phases.
_SKIPPED = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6}
_SKIPPED |= {"GLOBAL_IDS": 1, "PEDIGREE_IDS": 1, "EDGE_FLAGS": 1}
_DATA = ("CELL_DATA", "POINT_DATA")


class _Sections(dict[str, Any]):
    """The parts of a file's geometry, by keyword."""

    def __missing__(self, keyword: str) -> Any:
        raise FileError(f"it is truncated, or lacks its {keyword}")


def parse_legacy(content: bytes) -> Image | list[Dataset]:
    """Return the image or the mesh in a legacy file."""
    stream = _after_header(content)
    if stream.keyword() != "DATASET":
        raise FileError("it has no DATASET")
    kind, sections = stream.keyword(), _Sections()
    while (keyword := stream.keyword()) and keyword not in _DATA:
        keyword = "SPACING" if keyword == "ASPECT_RATIO" else keyword
        sections[keyword] = _section(stream, keyword)

    data: dict[str, list[tuple[str, NDArray[Any]]]] = {place: [] for place in _DATA}
    while keyword:
        arrays, count = data[keyword], stream.count()
        if not (keyword := stream.keyword()) and not any(data.values()):
            raise FileError("the file is truncated")
        while keyword and keyword not in _DATA:
            arrays += _attributes(stream, keyword, count)
            keyword = stream.keyword()
    return _dataset(kind, sections, *(named_arrays(data[place]) for place in _DATA))


def _after_header(content: bytes) -> Stream:
    if not (header := _HEADER.match(content)):
        raise FileError("it does not begin with '# vtk DataFile', a title, and ASCII or BINARY")
    if header[1].upper() == b"BINARY":
        return Stream(content, header.end(), is_binary=True)
    return Stream(decode(content[header.end() :]).encode(), 0, is_binary=False)


def _section(stream: Stream, keyword: str) -> Any:
    if keyword in _HEADER_NUMBERS:
        return np.array([stream.word() for _ in range(_HEADER_NUMBERS[keyword])], dtype=np.float64)
    if keyword == "POINTS" or keyword in _COORDINATES:
        count, kind = stream.count(), stream.word()
        return stream.array(kind, count, 3 if keyword == "POINTS" else 1).astype(np.float64)
    if keyword == "CELLS" or keyword in _POLYDATA:
        return _cell_list(stream)
    if keyword == "CELL_TYPES":
        return integers(stream.array("int", stream.count()))
    return list(_attributes(stream, keyword, 0)) if keyword == "FIELD" else _refuse(keyword)


def _refuse(keyword: str) -> None:
    raise FileError(f"it is truncated or damaged: {keyword[:40]!r} stands where a keyword belongs")


def _cell_list(stream: Stream) -> tuple[Integers, Integers]:
    """Return the number of nodes of each cell, and all their nodes in turn."""
    count, size = stream.count(), stream.count()
    if stream.accept("OFFSETS"):  # since version 5
        offsets = integers(stream.array(stream.word(), count))
        if (keyword := stream.keyword()) != "CONNECTIVITY":
            _refuse(keyword)
        return np.diff(offsets), integers(stream.array(stream.word(), size))

    values = integers(stream.array("int", size))
    if count and size % count == 0 and (values[:: size // count] == size // count - 1).all():
        starts = np.arange(0, size, size // count)
    else:  # each cell begins with its own length, so cells of several sizes must be walked
        found, position = [], 0
        while position < size:
            found.append(position)
            position += max(values.item(position), 0) + 1
        starts = np.array(found, dtype=np.int64)
    if len(starts) != count:
        raise FileError(f"it declares {count} cells and lists {len(starts)}")
    return values[starts], np.delete(values, starts)


def _attributes(stream: Stream, keyword: str, count: int) -> Iterator[tuple[str, NDArray[Any]]]:
    """Read the section that a keyword begins, and yield the arrays that may hold phases."""
    colour_type = "unsigned_char" if stream.is_binary else "float"
    if keyword == "SCALARS":
        name, kind, components = stream.word(), stream.word(), stream.optional_count(1)
        if stream.accept("LOOKUP_TABLE"):
            stream.word()
        yield name, stream.array(kind, count, components)
    elif keyword == "COLOR_SCALARS":  # bytes, which a text file scales to [0, 1]
        name, values = stream.word(), stream.array(colour_type, count, stream.count())
        yield name, values if stream.is_binary else integers(np.rint(255 * values))
    elif keyword == "FIELD":
        stream.word()
        for _ in range(stream.count()):
            if (name := stream.word()) != "NULL_ARRAY":
                components, length = stream.count(), stream.count()
                yield name, stream.array(stream.word(), length, components)
    elif keyword == "LOOKUP_TABLE":
        stream.word()
        stream.array(colour_type, stream.count(), 4)
    elif keyword in _SKIPPED or keyword == "TEXTURE_COORDINATES":
        stream.word()
        components = _SKIPPED.get(keyword) or stream.count()
        stream.array(stream.word(), count, components)
    else:
        _refuse(keyword)


def _dataset(
    kind: str, sections: _Sections, cell_arrays: Arrays, point_arrays: Arrays
) -> Image | list[Dataset]:
    if kind == "STRUCTURED_POINTS":
        origin, spacing = sections.get("ORIGIN", np.zeros(3)), sections.get("SPACING", np.ones(3))
        direction = sections.get("DIRECTION", np.eye(3)).reshape(3, 3)
        return Image(_extent(sections), origin, spacing, direction, cell_arrays, point_arrays)
    if kind == "UNSTRUCTURED_GRID":
        points, cells = sections["POINTS"], CellList(sections["CELL_TYPES"], *sections["CELLS"])
    elif kind == "POLYDATA":
        lists = {name: sections[key] for key, name in _POLYDATA.items() if key in sections}
        points, cells = sections["POINTS"], polydata_cells(lists)
    elif kind in ("STRUCTURED_GRID", "RECTILINEAR_GRID"):
        counts = point_counts(_extent(sections))
        if kind == "STRUCTURED_GRID":
            points = sections["POINTS"]
            is_complete = len(points) == prod(counts)
        else:
            axes = [sections[keyword] for keyword in _COORDINATES]
            points, is_complete = product_points(*axes), tuple(map(len, axes)) == counts
        if not is_complete:
            raise FileError(f"its points do not fit its dimensions {counts}")
        cells = structured_cells(counts)
    else:
        raise FileError(f"a DATASET of the kind {kind[:40]!r} is not supported")
    return [Dataset(points, cells, cell_arrays, point_arrays)]


def _extent(sections: _Sections) -> Integers:
    if "EXTENT" in sections:
        return integers(sections["EXTENT"]).reshape(3, 2)
    return np.outer(integers(sections["DIMENSIONS"]) - 1, [0, 1])
