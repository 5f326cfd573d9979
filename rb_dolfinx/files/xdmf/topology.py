"""The cells of an XDMF grid."""

from collections import defaultdict
from xml.etree.ElementTree import Element

import numpy as np

from rb_dolfinx.core.errors import FileError
from rb_dolfinx.files.pieces import Cells
from rb_dolfinx.files.raw_mesh import Integers
from rb_dolfinx.files.text import integers
from rb_dolfinx.files.xdmf.items import XdmfFile

# A topology's name, its code in a mixed topology, its shape and its number of nodes.
_TOPOLOGIES = (
    ("polyvertex", 1, "point", 1),
    ("polyline", 2, "line", 2),
    ("polygon", 3, "polygon", 3),
    ("edge_3", 34, "line", 3),
    ("triangle", 4, "triangle", 3),
    ("triangle_6", 36, "triangle", 6),
    ("quadrilateral", 5, "quadrilateral", 4),
    ("quadrilateral_8", 37, "quadrilateral", 8),
    ("quadrilateral_9", 35, "quadrilateral", 9),
    ("tetrahedron", 6, "tetrahedron", 4),
    ("tetrahedron_10", 38, "tetrahedron", 10),
    ("pyramid", 7, "pyramid", 5),
    ("pyramid_13", 39, "pyramid", 13),
    ("wedge", 8, "prism", 6),
    ("wedge_15", 40, "prism", 15),
    ("wedge_18", 41, "prism", 18),
    ("hexahedron", 9, "hexahedron", 8),
    ("hexahedron_20", 48, "hexahedron", 20),
    ("hexahedron_27", 50, "hexahedron", 27),
)
_CODES = {name: code for name, code, _, _ in _TOPOLOGIES}
_BY_CODE = {code: (shape, size) for _, code, shape, size in _TOPOLOGIES}
_ANY_SIZE = (1, 2, 3)  # these state their number of nodes
_ABBREVIATIONS = {"tri": "triangle", "quad": "quadrilateral"}
_ABBREVIATIONS |= {"tet": "tetrahedron", "hex": "hexahedron"}


def topology_cells(file: XdmfFile, topology: Element) -> list[Cells]:
    """Return the cells of a Topology, in blocks of one shape and size."""
    name = topology.get("TopologyType", topology.get("Type", ""))
    family, underscore, order = name.lower().partition("_")
    key = _ABBREVIATIONS.get(family, family) + underscore + order
    if key != "mixed" and key not in _CODES:
        raise FileError(f"topology type {name!r} is not supported")
    if (node_order := topology.get("Order", "").split()) != [*map(str, range(len(node_order)))]:
        raise FileError("a topology with a node Order of its own is not supported")
    data, base = integers(file.data(topology)), int(topology.get("BaseOffset", "0"))
    if key == "mixed":
        return [cells._replace(nodes=cells.nodes - base) for cells in _mixed(data.ravel())]
    size = _BY_CODE[code := _CODES[key]][1]
    if code in _ANY_SIZE:
        size = int(topology.get("NodesPerElement", data.shape[1] if data.ndim == 2 else size))
    nodes = data.reshape(-1, size) - base
    return [Cells(_shape(code, size), nodes, np.arange(len(nodes)))]


def _mixed(values: Integers) -> list[Cells]:
    found: dict[tuple[int, int], list[tuple[int, int]]] = defaultdict(list)
    position = row = 0
    while position < len(values):
        if (code := int(values[position])) not in _BY_CODE:
            raise FileError(f"cell type {code} of its mixed topology is not supported")
        size = _BY_CODE[code][1]
        if code in _ANY_SIZE:
            position += 1
            size = max(int(values[position]), 0)
        found[code, size].append((row, position + 1))
        position, row = position + 1 + size, row + 1
    tables = {kind: np.array(pairs) for kind, pairs in found.items()}
    return [
        Cells(_shape(code, size), values[table[:, 1:] + np.arange(size)], table[:, 0])
        for (code, size), table in tables.items()
    ]


def _shape(code: int, size: int) -> str:
    shape = _BY_CODE[code][0]
    return {3: "triangle", 4: "quadrilateral"}.get(size, shape) if shape == "polygon" else shape
