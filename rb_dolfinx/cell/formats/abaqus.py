"""Abaqus input files, flat or as an assembly of parts.

meshio knows few element types, and neither instances nor sections, so the format is parsed here.
"""

import copy
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from rb_dolfinx.cell.formats.raw_mesh import (
    DIMENSIONS,
    UNTAGGED,
    Block,
    Floats,
    Integers,
    RawMesh,
    Selection,
    renumbered,
    top_dimension,
)
from rb_dolfinx.cell.formats.text import decode, integers, numbers, read_content
from rb_dolfinx.online.errors import FileError

_SURFACES = {3: "triangle", 6: "triangle", 4: "quadrilateral", 8: "quadrilateral"}
_SOLIDS = {4: "tetrahedron", 10: "tetrahedron", 8: "hexahedron", 20: "hexahedron"}
_FAMILIES = {
    r"(?:CPS|CPEG?|D?CAX|[DA]C2D|(?:SF)?M3D|R3D|STRI|D?S)(\d)": _SURFACES | {9: "quadrilateral"},
    r"[DA]?C3D(\d+)": _SOLIDS | {5: "pyramid", 6: "prism", 15: "prism"},
}
_POINTS_AND_LINES = r"T[23]D|B[23]\d|DC1D|R2D|RB[23]D|CONN|SPRING|DASHPOT|MASS|ROTARYI"
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")


@dataclass
class _Body:
    """A part, an instance of one, or what stands outside of both. Each numbers its own nodes."""

    part: str = ""
    nodes: list[Floats] = field(default_factory=list)  # rows of number, x, y, z
    elements: list[tuple[str, Integers]] = field(default_factory=list)  # rows of number, nodes
    sets: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))
    materials: dict[str, str] = field(default_factory=dict)  # by the set of a section
    placement: list[Floats] = field(default_factory=list)


def read_abaqus(path: Path, selection: Selection) -> RawMesh:
    """Parse an Abaqus input file. Element sets are the tags, numbered from 1."""
    bodies, spelling = _bodies(path)
    dimension = top_dimension([block for body in bodies for block in body.elements])
    for body in bodies:
        body.elements = [block for block in body.elements if DIMENSIONS[block[0]] == dimension]
    bodies = [body for body in bodies if body.elements]
    phases = _phases(bodies, spelling)
    # Sets of the same elements are one phase with several names.
    distinct = list(dict.fromkeys(phases.values()))
    names = {name: distinct.index(members) + 1 for name, members in phases.items()}

    points, blocks = np.empty((0, 3)), []
    for index, body in enumerate(bodies):
        nodes = np.concatenate([np.empty((0, 4)), *body.nodes])
        groups = [[number for owner, number in members if owner == index] for members in distinct]
        for block in renumbered(list(_tagged_blocks(body, groups)), integers(nodes[:, 0])):
            blocks.append(Block(block.shape, block.nodes + len(points), block.tags))
        points = np.concatenate([points, _placed(nodes[:, 1:], body.placement)])
    notices = [] if names else ["No element set is a phase, so the mesh is one phase, number 0."]
    return RawMesh(points, blocks, names, notices)


def _lines(path: Path) -> Iterator[str]:
    """Yield the lines that are not comments, with included files in their place."""
    text = re.sub(r"(?m)^([ \t]*\*\w.*,)[ \t]*\n(?=[ \t]*[A-Za-z])", r"\1", _text(path))
    for line in map(str.strip, text.split("\n")):
        if not line or line.startswith("**"):
            continue
        keyword, options = _keyword(line) if line.startswith("*") else ("", {})
        if keyword != "INCLUDE":
            yield line
        if keyword in ("INCLUDE", "NODE", "ELEMENT") and "INPUT" in options:
            yield from _lines(path.parent / options["INPUT"].replace("\\", "/"))


def _text(path: Path) -> str:
    if not path.is_file():
        raise FileError(f"the file {path} that it includes is missing")
    return decode(read_content(path))


def _fields(line: str) -> list[str]:
    return [item.strip() for item in re.findall(r'(?:"[^"]*"|[^,])+', line) if item.strip()]


def _keyword(line: str) -> tuple[str, dict[str, str]]:
    keyword, *options = _fields(line[1:]) or [""]
    pairs = (option.partition("=") for option in options)
    values = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
    return "".join(keyword.upper().split()), values


def _cards(path: Path) -> list[tuple[str, dict[str, str], list[str]]]:
    """Return each keyword with its options and its data lines."""
    cards: list[tuple[str, dict[str, str], list[str]]] = []
    for line in _lines(path):
        if line.startswith("*"):
            cards.append((*_keyword(line), []))
        elif cards:
            cards[-1][2].append(line)
    return cards


def _bodies(path: Path) -> tuple[list[_Body], dict[str, str]]:
    """Return the bodies of the model, and the file's spelling of each upper-case set name."""
    body = model = _Body()
    parts: dict[str, _Body] = {}
    instances: dict[str, _Body] = {}
    spelling: dict[str, str] = {}
    for keyword, options, lines in _cards(path):
        set_name = options.get("ELSET", "").upper()
        spelling.setdefault(set_name, options.get("ELSET", ""))
        if keyword == "PART":
            body = parts[options["NAME"].upper()] = _Body(options["NAME"])
        elif keyword == "INSTANCE":
            body = copy.deepcopy(parts[options["PART"].upper()])
            body.placement = [numbers(line.replace(",", " ")) for line in lines]
            instances[options["NAME"].upper()] = body
        elif keyword in ("ENDPART", "ENDINSTANCE"):
            body = model
        elif keyword == "NODE":
            if options.get("SYSTEM", "R").upper() != "R":
                raise FileError("its nodes are not in Cartesian coordinates")
            body.nodes.append(_nodes(lines))
        elif keyword == "ELEMENT" and not re.match(_POINTS_AND_LINES, options["TYPE"].upper()):
            body.elements.append(_elements(options["TYPE"].upper(), lines))
            if set_name:
                body.sets[set_name] += body.elements[-1][1][:, 0].tolist()
        elif keyword == "ELSET":
            owner = instances[options["INSTANCE"].upper()] if "INSTANCE" in options else body
            _extend_set(owner, set_name, lines, "GENERATE" in options, instances)
        elif keyword.endswith("SECTION") and set_name:
            for owner in [body, *instances.values()] if body is model else [body]:
                owner.materials[set_name] = options.get("MATERIAL", "")
        elif keyword in _GENERATORS and lines:
            raise FileError(f"*{keyword} is not supported; write out the nodes and elements")
    if body is not model:
        raise FileError(f"part {body.part!r} or its instance is not closed: the file is truncated")
    return [model, *(instances or parts).values()], spelling


def _nodes(lines: list[str]) -> Floats:
    # Coordinates that are left out are zero. A normal may follow them.
    rows = ([*line.split(","), "", ""][:4] for line in lines)
    values = numbers(" ".join(item.strip() or "0" for row in rows for item in row))
    if len(values) != 4 * len(lines):
        raise FileError("a line of *Node is not a number and coordinates, separated by commas")
    return values.reshape(-1, 4)


def _elements(element_type: str, lines: list[str]) -> tuple[str, Integers]:
    for pattern, shapes in _FAMILIES.items():
        if (match := re.match(pattern, element_type)) and (size := int(match[1])) in shapes:
            values = integers(numbers(" ".join(lines).replace(",", " ")))
            if len(values) % (size + 1):
                raise FileError(f"a {element_type} element is truncated or has not {size} nodes")
            return shapes[size], values.reshape(-1, size + 1)
    raise FileError(f"element type {element_type} is not supported")


def _extend_set(
    body: _Body, name: str, lines: list[str], generate: bool, instances: dict[str, _Body]
) -> None:
    for items in map(_fields, lines):
        if generate:
            first, last, step = map(int, [*items, "1"][:3])
            body.sets[name] += range(first, last + 1, step)
            continue
        for item in items:
            owner, member = body, item.strip('"').upper()
            if member.partition(".")[0] in instances and "." in member:
                instance, member = member.split(".", 1)
                owner = instances[instance]
            owner.sets[name] += [int(member)] if member.isdigit() else owner.sets[member]


def _phases(bodies: list[_Body], spelling: dict[str, str]) -> dict[str, frozenset[tuple[int, int]]]:
    """Choose the sets that are phases. A member is a body's index and an element's number."""
    sets: dict[tuple[int, str], set[int]] = {}
    for index, body in enumerate(bodies):
        cells = {number for _, rows in body.elements for number in rows[:, 0].tolist()}
        sets |= {(index, name): cells.intersection(body.sets[name]) for name in body.sets}
    filled = [key for key in sets if sets[key]]
    # Abaqus/CAE's own sets start with "_", and Gmsh adds one for each elementary entity.
    chosen = [(index, name) for index, name in filled if name in bodies[index].materials] or [
        key for key in filled if not re.fullmatch(r"_.*|(SURFACE|VOLUME)\d+", key[1])
    ]
    phases: dict[str, set[tuple[int, int]]] = defaultdict(set)
    for index, name in chosen:
        body, label = bodies[index], spelling[name]
        if name.startswith("_") and body.materials[name]:
            label = body.materials[name]
        elif any(other == name and bodies[i].part != body.part for i, other in chosen):
            label = f"{body.part}.{label}"
        phases[label].update((index, number) for number in sets[index, name])
    return {label: frozenset(members) for label, members in phases.items()}


def _tagged_blocks(body: _Body, groups: list[list[int]]) -> Iterator[Block]:
    for shape, rows in body.elements:
        masks = {tag: np.isin(rows[:, 0], group) for tag, group in enumerate(groups, 1)}
        masks[UNTAGGED] = ~np.any([np.zeros(len(rows), dtype=bool), *masks.values()], axis=0)
        for tag, mask in masks.items():
            if mask.any():
                yield Block(shape, rows[mask, 1:], np.full(mask.sum(), tag))


def _placed(points: Floats, placement: list[Floats]) -> Floats:
    """Apply an instance's translation, and then its rotation about an axis through two points."""
    for line in placement:
        if len(line) <= 3:
            points = points + np.pad(line, (0, 3 - len(line)))
        else:
            origin, axis = line[:3], line[3:6] - line[:3]
            rotation = Rotation.from_rotvec(np.radians(line[6]) * axis / np.linalg.norm(axis))
            points = origin + rotation.apply(points - origin)
    return points
