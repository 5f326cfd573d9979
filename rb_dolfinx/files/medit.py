"""Medit's text format.

meshio rounds the coordinates of version 1 to single precision, and stops at keywords that it
does not know, so the format is parsed here.
"""

import re
from pathlib import Path

import numpy as np

from rb_dolfinx.core.errors import FileError
from rb_dolfinx.files.gmsh import in_vtk_order
from rb_dolfinx.files.raw_mesh import (
    Block,
    Floats,
    RawMesh,
    Selection,
    loose_element_notices,
    renumbered,
    without_boundary,
)
from rb_dolfinx.files.selection import with_chosen_groups
from rb_dolfinx.files.text import decode, integers, numbers, read_content

_ELEMENTS = {
    "triangles": ("triangle", 3),
    "trianglesp2": ("triangle", 6),
    "quadrilaterals": ("quadrilateral", 4),
    "quadrilateralsq2": ("quadrilateral", 9),
    "tetrahedra": ("tetrahedron", 4),
    "tetrahedrap2": ("tetrahedron", 10),
    "hexahedra": ("hexahedron", 8),
    "hexaedra": ("hexahedron", 8),
    "prisms": ("prism", 6),
    "pentahedra": ("prism", 6),
    "pyramids": ("pyramid", 5),
}
# Gmsh writes these at order 2 under the keyword of order 1, with the nodes in its own order.
_GMSH_SIZES = {"quadrilaterals": (8, 9), "hexahedra": (20, 27)}
# So many vertices may be mere points of construction, such as the centres of arcs.
_STRAY_VERTICES = 8
_KEYWORD = re.compile(r"(?<!\S)(?!nan\b|inf\b|infinity\b)([a-z]\w+)(?!\S)")
_OTHER_ELEMENTS = re.compile(rf"(?:{'|'.join(_ELEMENTS)})[pq]\d|poly")


def read_medit(path: Path, phases: Selection) -> RawMesh:
    """Parse a Medit file. Element references are the tags."""
    text = re.sub(r'#.*|".*"', "", decode(read_content(path)).lower())
    _, *parts = _KEYWORD.split(text)
    sections = list(zip(parts[::2], parts[1::2], strict=True))
    bodies = dict(sections)
    if not {"dimension", "vertices"} <= bodies.keys():
        raise FileError("it lacks Dimension or Vertices, so it is not a Medit mesh")
    if sum(keyword == "vertices" for keyword, _ in sections) > 1:
        raise FileError("it has more than one section of Vertices")
    points = _table("vertices", bodies["vertices"], int(bodies["dimension"]) + 1)[:, :-1]
    blocks = []
    for keyword, body in sections:
        if keyword in _ELEMENTS:
            shape, node_count = _ELEMENTS[keyword]
            sizes = (node_count, *_GMSH_SIZES.get(keyword, ()))
            rows = integers(_table(keyword, body, *(size + 1 for size in sizes)))
            nodes = rows[:, :-1]
            if nodes.shape[1] > node_count:
                nodes = in_vtk_order(shape, nodes)
            blocks.append(Block(shape, nodes, rows[:, -1]))
        elif _OTHER_ELEMENTS.match(keyword):
            raise FileError(f"its section {keyword!r} is not supported")
    cells = renumbered(without_boundary(blocks), np.arange(len(points)) + 1)
    notices = [*loose_element_notices(blocks), *_left_out_notices(points, cells)]
    return with_chosen_groups(RawMesh(points, cells, notices=notices), phases, "element reference")


def _left_out_notices(points: Floats, cells: list[Block]) -> list[str]:
    """Gmsh omits prisms and pyramids. All that shows it is their vertices, which it keeps."""
    unused = len(points) - len(np.unique(np.concatenate([block.nodes.ravel() for block in cells])))
    if unused <= _STRAY_VERTICES or not (points[:, 2:] != points[:1, 2:]).any():
        return []
    return [
        f"{unused} of the file's {len(points)} vertices belong to no cell, so cells may be "
        "missing. Gmsh leaves prisms and pyramids out of Medit files: save such a mesh as .msh."
    ]


def _table(keyword: str, body: str, *widths: int) -> Floats:
    values = numbers(body)
    for width in widths:
        if len(values) and len(values) - 1 == values[0] * width:
            return values[1:].reshape(-1, width)
    raise FileError(
        f"its section {keyword!r} is truncated, or does not hold the rows of {widths[0]} numbers "
        "that it declares"
    )
