"""Finding the phases among the arrays of a VTK or XDMF file."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rb_dolfinx.core.errors import FileError, InputError
from rb_dolfinx.files.pieces import Arrays, Whole
from rb_dolfinx.files.raw_mesh import UNTAGGED, Block, Integers, RawMesh, Selection
from rb_dolfinx.files.text import is_whole

# Matched against names in lower case, without punctuation. An earlier pattern wins.
_PHASE_NAMES = (
    r"phases?(ids?)?",
    r"(mat|material|subdomain|domain|region)s?(ids?)?|(cell|mesh)?(tag|marker)s?"
    r"|(gmsh)?physical|meditref|cellentityids|nametoread",
)
_BOOKKEEPING = (
    r"gmsh(geometrical|dimtags|boundingentities)|vtk.*|partition|rank|process(or)?ids?"
    r"|(global|pedigree|(global|pedigree)?(cell|element|point|node))ids?"
)


def tagged_mesh(whole: Whole, phases: Selection) -> RawMesh:
    """Tag the cells with the one array that holds their phases."""
    if phases and phases[0] in whole.point_labels and phases[0] not in whole.arrays:
        raise InputError(f"the array {phases[0]!r} lies on the points, and phases belong to cells")
    name, notices = phase_array(whole.arrays, phases)
    tags, names = np.full(whole.size, UNTAGGED), dict[str, int]()
    if name is not None:
        tags, names = _tags(whole.arrays[name])
    elif whole.point_labels:
        notices.append(
            f"The arrays {whole.point_labels} lie on the points, and phases belong to cells, so "
            "the mesh is one phase, number 0."
        )
    ends = np.cumsum([len(nodes) for _, nodes in whole.blocks])
    blocks = [
        Block(shape, nodes, part)
        for (shape, nodes), part in zip(whole.blocks, np.split(tags, ends[:-1]), strict=True)
    ]
    return RawMesh(whole.points, blocks, names, [*whole.notices, *notices])


def phase_array(arrays: Arrays, phases: Selection) -> tuple[str | None, list[str]]:
    """Return the name of the array that holds the phases, if any, and notices."""
    if phases is not None:
        if len(phases) != 1 or phases[0] not in arrays:
            raise InputError(
                f"phases= must name one of its arrays {list(arrays)}, and it is {list(phases)}"
            )
        return _unambiguous([str(phases[0])], arrays), []
    if not (names := phase_candidates(arrays)):
        notice = (
            f"None of the arrays {list(arrays)} holds phase numbers, so the mesh is one phase, "
            "number 0."
        )
        # VTK adds arrays of its own, which tell of no attempt to give phases.
        return None, [] if all(name.startswith("vtk") for name in arrays) else [notice]
    name = _unambiguous(names, arrays)
    if has_phase_name(name):
        return name, []
    return name, [f"The phases were taken from the array {name!r}. To choose, pass phases=."]


def phase_candidates(arrays: Arrays) -> list[str]:
    """Return the arrays with the likeliest kind of name, or else all that hold labels."""
    scalars = [name for name, values in arrays.items() if values.ndim == 1]
    for pattern in _PHASE_NAMES:
        if known := _matching(pattern, scalars):
            return known
    bookkeeping = _matching(_BOOKKEEPING, scalars)
    return [name for name in scalars if name not in bookkeeping and _holds_labels(arrays[name])]


def has_phase_name(name: str) -> bool:
    """Tell whether this is one of the usual names for an array of phases."""
    return any(_matching(pattern, [name]) for pattern in _PHASE_NAMES)


def _matching(pattern: str, names: Iterable[str]) -> list[str]:
    return [name for name in names if re.fullmatch(pattern, re.sub(r"[\W_]", "", name.lower()))]


def _holds_labels(values: NDArray[Any]) -> bool:
    if values.ndim > 1:
        return False
    return values.dtype.kind != "f" or bool((is_whole(values) | np.isnan(values)).all())


def _unambiguous(names: list[str], arrays: Arrays) -> str:
    if others := [name for name in names if not _holds_labels(arrays[name])]:
        raise FileError(f"the phases in the array {others[0]!r} are not integers")
    first, *rest = (arrays[name] for name in names)
    for values in rest:
        are_floats = first.dtype.kind == values.dtype.kind == "f"
        if not np.array_equal(first, values, equal_nan=are_floats):
            raise FileError(
                f"any of the arrays {names} could hold the phases; choose one, as in "
                f"phases={names[:1]}"
            )
    return names[0]


def _tags(values: NDArray[Any]) -> tuple[Integers, dict[str, int]]:
    """Return tags, and their names. Strings are numbered from 1 in the order of appearance."""
    if values.dtype.kind == "O":
        names = {name: tag for tag, name in enumerate(dict.fromkeys(filter(None, values)), 1)}
        return np.array([names.get(name, UNTAGGED) for name in values]), names
    tags, given = np.full(len(values), UNTAGGED), ~np.isnan(values)
    tags[given] = values[given]
    return tags, {}
