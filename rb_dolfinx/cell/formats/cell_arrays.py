"""Finding the phases among the cell arrays of a VTK or XDMF file."""

import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from rb_dolfinx.cell.formats.raw_mesh import UNTAGGED, Block, Floats, Integers, RawMesh
from rb_dolfinx.cell.formats.text import is_whole
from rb_dolfinx.online.errors import FileError

# Matched against names in lower case, without punctuation. An earlier pattern wins.
_PHASE_NAMES = (
    r"phases?(ids?)?",
    r"(mat|material|subdomain|domain|region)s?(ids?)?|(cell|mesh)?(tag|marker)s?"
    r"|(gmsh)?physical|meditref|cellentityids|nametoread",
)
_BOOKKEEPING = (
    r"gmsh(geometrical|dimtags|boundingentities)|vtk.*|(global|cell|element)ids?|partition|rank"
)


def tagged_mesh(
    points: Floats, elements: Sequence[tuple[str, Integers]], arrays: Mapping[str, Floats]
) -> RawMesh:
    """Tag elements with the one array that holds their phases.

    Args:
        points: Node coordinates.
        elements: The shape and the nodes of each block of the highest dimension.
        arrays: Scalar data on all these elements, by name. NaN marks a missing value.
    """
    ends = np.cumsum([len(nodes) for _, nodes in elements])
    name, notices = _phase_array(arrays)
    tags = np.full(ends[-1], UNTAGGED)
    if name is not None:
        given = ~np.isnan(arrays[name])
        tags[given] = arrays[name][given]
    blocks = [
        Block(shape, nodes, part)
        for (shape, nodes), part in zip(elements, np.split(tags, ends[:-1]), strict=True)
    ]
    return RawMesh(points, blocks, notices=notices)


def _phase_array(arrays: Mapping[str, Floats]) -> tuple[str | None, list[str]]:
    whole = [name for name, data in arrays.items() if (is_whole(data) | np.isnan(data)).all()]
    for pattern in _PHASE_NAMES:
        if known := _matching(pattern, arrays):
            if fractional := [name for name in known if name not in whole]:
                raise FileError(f"the phases in cell array {fractional[0]!r} are not integers")
            return _unambiguous(known, arrays), []
    bookkeeping = _matching(_BOOKKEEPING, arrays)
    if candidates := [name for name in whole if name not in bookkeeping]:
        name = _unambiguous(candidates, arrays)
        return name, [f"The phases were taken from the integer cell array {name!r}."]
    if arrays:
        return None, [
            f"None of the cell arrays {list(arrays)} holds phase numbers, so the mesh is one "
            "phase, number 0."
        ]
    return None, []


def _matching(pattern: str, names: Iterable[str]) -> list[str]:
    return [name for name in names if re.fullmatch(pattern, re.sub(r"[\W_]", "", name.lower()))]


def _unambiguous(names: list[str], arrays: Mapping[str, Floats]) -> str:
    if not all(np.array_equal(arrays[name], arrays[names[0]], equal_nan=True) for name in names):
        raise FileError(
            f"any of the cell arrays {names} could hold the phases; name the right one 'phase'"
        )
    return names[0]
