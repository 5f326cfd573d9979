"""XDMF, with its tags in the mesh's own grid (meshio) or in further grids (DOLFINx).

meshio reads files of a single grid only, so the format is parsed here.
"""

from collections import defaultdict
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, fromstring

import h5py
import numpy as np
from numpy.typing import NDArray

from rb_dolfinx.cell.formats.cell_arrays import tagged_mesh
from rb_dolfinx.cell.formats.raw_mesh import (
    DIMENSIONS,
    Floats,
    Integers,
    RawMesh,
    Selection,
    row_labels,
    top_dimension,
)
from rb_dolfinx.cell.formats.text import integers, numbers, read_content
from rb_dolfinx.online.errors import FileError

# A topology's name, its code in a mixed topology, its shape and its number of nodes.
_TOPOLOGIES = (
    ("polyvertex", 1, "point", 1),
    ("polyline", 2, "line", 2),
    ("edge_3", 34, "line", 3),
    ("triangle", 4, "triangle", 3),
    ("triangle_6", 36, "triangle", 6),
    ("quadrilateral", 5, "quadrilateral", 4),
    ("quadrilateral_8", 37, "quadrilateral", 8),
    ("quadrilateral_9", 35, "quadrilateral", 9),
    ("tetrahedron", 6, "tetrahedron", 4),
    ("tetrahedron_10", 38, "tetrahedron", 10),
    ("pyramid", 7, "pyramid", 5),
    ("wedge", 8, "prism", 6),
    ("hexahedron", 9, "hexahedron", 8),
    ("hexahedron_20", 48, "hexahedron", 20),
    ("hexahedron_27", 50, "hexahedron", 27),
)
_BY_NAME = {name: (shape, size) for name, _, shape, size in _TOPOLOGIES}
_BY_CODE = {code: (shape, size) for _, code, shape, size in _TOPOLOGIES}
_ABBREVIATIONS = {"tri": "triangle", "quad": "quadrilateral"}
_ABBREVIATIONS |= {"tet": "tetrahedron", "hex": "hexahedron"}


def read_xdmf(path: Path, phases: Selection) -> RawMesh:
    """Parse an XDMF file and the data files that it points to."""
    folder, root = path.parent, fromstring(read_content(path))
    grids = list(root.iter("Grid"))
    geometries = [item for item in root.iter("Geometry") if "Reference" not in item.attrib]
    topology = root.find(".//Grid/Topology")
    if topology is None or not geometries:
        raise FileError("it has no grid with a Topology and a Geometry")
    mesh_blocks, mesh_rows = _cells(topology, folder)
    dimension = top_dimension(mesh_blocks)
    elements = [block for block in mesh_blocks if DIMENSIONS[block[0]] == dimension]
    points = _points(geometries[0], folder)
    if not all(np.array_equal(_points(other, folder), points) for other in geometries[1:]):
        raise FileError("it holds more than one mesh")

    arrays: dict[str, Floats] = {}
    for grid in grids:
        own = grid.find("Topology")
        shared = own is None or own is topology or "Reference" in own.attrib
        blocks, rows = (mesh_blocks, mesh_rows) if own is None or shared else _cells(own, folder)
        kept = [i for i, (shape, _) in enumerate(blocks) if DIMENSIONS[shape] == dimension]
        attributes = grid.findall("Attribute[@Center='Cell']")
        if not kept or not attributes:
            continue
        sources = np.concatenate([rows[i] for i in kept])
        targets = slice(None) if shared else _positions([blocks[i] for i in kept], elements)
        for attribute in attributes:
            data = _data(attribute, folder)
            if data.size == sum(map(len, rows)):
                values = np.full(sum(len(nodes) for _, nodes in elements), np.nan)
                values[targets] = data.ravel()[sources]
                arrays.setdefault(attribute.get("Name", ""), values)  # the first time step
            elif data.size == len(data):
                raise FileError(f"cell array {attribute.get('Name')!r} has the wrong length")
    return tagged_mesh(points, elements, arrays)


def _data(parent: Element, folder: Path) -> NDArray[Any]:
    item = parent.find("DataItem")
    if item is None or "Reference" in item.attrib or len(item):
        raise FileError(f"its {parent.tag} has no plain DataItem")
    text, storage = (item.text or "").strip(), item.get("Format", "XML").upper()
    shape = [int(size) for size in item.attrib["Dimensions"].split()]
    if storage == "XML":
        return numbers(text).reshape(shape)
    name, _, dataset = text.rpartition(":") if storage == "HDF" else (text, "", "")
    if not (file := folder / name).is_file():
        raise FileError(f"its data file {file} is missing")
    if storage == "HDF":
        with h5py.File(file, "r") as store:
            return np.asarray(store[dataset])
    kind = item.get("NumberType", item.get("DataType", "Float"))[0].lower()
    byte_order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
    dtype = f"{byte_order}{kind}{item.get('Precision', '4')}"
    return np.fromfile(file, dtype, offset=int(item.get("Seek", "0"))).reshape(shape)


def _points(geometry: Element, folder: Path) -> Floats:
    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if layout not in ("XY", "XYZ"):
        raise FileError(f"geometry type {layout} is not supported")
    return _data(geometry, folder).astype(np.float64).reshape(-1, len(layout))


def _cells(topology: Element, folder: Path) -> tuple[list[tuple[str, Integers]], list[Integers]]:
    """Return the blocks of a topology, and each block's rows in the grid's cell arrays."""
    name = topology.get("TopologyType", topology.get("Type", ""))
    family, underscore, order = name.lower().partition("_")
    key = _ABBREVIATIONS.get(family, family) + underscore + order
    if key != "mixed" and key not in _BY_NAME:
        raise FileError(f"topology type {name!r} is not supported")
    values = integers(_data(topology, folder)).ravel() - int(topology.get("BaseOffset", "0"))
    if key != "mixed":
        shape, size = _BY_NAME[key]
        return [(shape, values.reshape(-1, size))], [np.arange(len(values) // size)]

    found: dict[tuple[str, int], list[tuple[int, int]]] = defaultdict(list)
    position = row = 0
    while position < len(values):
        if (code := int(values[position])) not in _BY_CODE:
            raise FileError(f"cell type {code} of its mixed topology is not supported")
        shape, size = _BY_CODE[code]
        if code <= 2:  # a polyvertex or a polyline states its length
            position += 1
            size = max(int(values[position]), 0)
        found[shape, size].append((row, position + 1))
        position, row = position + 1 + size, row + 1
    tables = {kind: np.array(pairs) for kind, pairs in found.items()}
    blocks = [(shape, values[t[:, 1:] + np.arange(size)]) for (shape, size), t in tables.items()]
    return blocks, [table[:, 0] for table in tables.values()]


def _positions(some: list[tuple[str, Integers]], among: list[tuple[str, Integers]]) -> Integers:
    """Find the cells of a grid of tags in the mesh. They come in any order, and may be fewer."""
    if len({nodes.shape[1] for _, nodes in some + among}) > 1:
        raise FileError("a grid of tags and the mesh have different or mixed cell types")
    count = sum(len(nodes) for _, nodes in among)
    labels = row_labels(np.sort(np.concatenate([nodes for _, nodes in among + some]), axis=1))
    positions = np.full(len(labels), -1)
    positions[labels[:count]] = np.arange(count)
    found: Integers = positions[labels[count:]]
    if (found < 0).any():
        raise FileError("a grid of tags has cells that are not in the mesh")
    return found
