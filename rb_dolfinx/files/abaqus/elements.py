"""Abaqus's element types, and the data lines of nodes and elements."""

import re

import numpy as np

from rb_dolfinx.core.errors import FileError
from rb_dolfinx.files.raw_mesh import Floats, Integers
from rb_dolfinx.files.text import integers, numbers

_SURFACES = {3: "triangle", 6: "triangle"} | dict.fromkeys((4, 8, 9), "quadrilateral")
_SOLIDS = {4: "tetrahedron", 10: "tetrahedron", 8: "hexahedron", 20: "hexahedron"}
_SOLIDS |= {5: "pyramid", 13: "pyramid", 6: "prism", 15: "prism"}
# The group is the number of nodes. What follows it selects the integration and the unknowns.
_FAMILIES = {
    r"(?:CPS|CPEG?|(?:C|CG|DC|DCC|AC)AX|(?:DC|DCC|AC|EMC|WARP)2D|(?:M|SFM|R)3D|STRI|D?S)(\d)": (
        _SURFACES
    ),
    r"(?:(?:C|DC|DCC|AC|EC|EMC|FC|Q|QEC)3D|SC|CSS)(\d+)(?![\dV])": _SOLIDS,
}
_POINTS_AND_LINES = (
    r"T[23]D|B[23]\d|PIPE|ELBOW|FRAME|(DC|DCC|AC)1D|DCCAX2|R2D|RB[23]D|(R|D?S|(SF)?MG?)AX|CONN"
    r"|SPRING|DASHPOT|JOINT|D?GAP|DCOUP|MASS|ROTARYI|HEATCAP"
)


def parse_nodes(lines: list[str]) -> tuple[Integers, Floats]:
    """Return the numbers and the three coordinates of nodes."""
    # Coordinates that are left out are zero. A normal may follow them.
    rows = ([*line.split(","), "", "", ""][:4] for line in lines)
    values = parse_numbers(" ".join(item.strip() or "0" for row in rows for item in row))
    if len(values) != 4 * len(lines):
        raise FileError("a line of *Node is not a number and coordinates, separated by commas")
    table = values.reshape(-1, 4)
    return integers(table[:, 0]), table[:, 1:]


def parse_elements(element_type: str, lines: list[str]) -> tuple[str, Integers]:
    """Return a shape, and rows of number and nodes. Points and lines keep their number only."""
    if re.match(_POINTS_AND_LINES, element_type):
        return "line", integers(parse_numbers(" ".join(x.split(",")[0] for x in lines)))[:, None]
    for pattern, shapes in _FAMILIES.items():
        if (match := re.match(pattern, element_type)) and (size := int(match[1])) in shapes:
            values = integers(parse_numbers(" ".join(lines)))
            line_ends = np.cumsum([len(line.replace(",", " ").split()) for line in lines])
            element_ends = np.arange(0, len(values), size + 1) + size + 1
            if not np.isin(element_ends, line_ends).all():
                raise FileError(f"a {element_type} element is truncated or has not {size} nodes")
            return shapes[size], values.reshape(-1, size + 1)
    raise FileError(f"element type {element_type} is not supported")


def parse_numbers(text: str) -> Floats:
    """Parse numbers that are separated by commas or white space."""
    if "<" in text:
        raise FileError("its mesh depends on a *PARAMETER; write out its values")
    return numbers(text.replace(",", " "))
