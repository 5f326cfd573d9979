"""Gmsh's MSH 2.2 and 4.1, as text or binary.

meshio keeps only the first physical group of an entity, and fails on a file in which some
entities have none, so the format is parsed here.
"""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from rb_dolfinx.core.errors import FileError
from rb_dolfinx.files.raw_mesh import (
    DIMENSIONS,
    UNTAGGED,
    Block,
    Floats,
    Integers,
    RawMesh,
    Selection,
    loose_element_notices,
    renumbered,
    without_boundary,
)
from rb_dolfinx.files.selection import with_chosen_groups
from rb_dolfinx.files.text import decode, integers, numbers, read_content

_NODE_COUNTS = {
    "point": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 21: 10, 23: 15, 25: 21},
    "quadrilateral": {3: 4, 16: 8, 10: 9, 36: 16, 37: 25},
    "tetrahedron": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56},
    "hexahedron": {5: 8, 17: 20, 12: 27, 92: 64, 93: 125},
    "prism": {6: 6, 18: 15, 13: 18},
    "pyramid": {7: 5, 19: 13, 14: 14},
}
_TYPES = {code: (shape, n) for shape, codes in _NODE_COUNTS.items() for code, n in codes.items()}
_HEXAHEDRON = [*range(8), 8, 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15, 22, 23, 21, 24, 20, 25, 26]
_TO_VTK_ORDER = {
    "tetrahedron": [*range(8), 9, 8],
    "hexahedron": _HEXAHEDRON,
    "prism": [*range(7), 9, 7, 12, 14, 13, 8, 10, 11, 15, 17, 16],
    "pyramid": [*range(6), 8, 10, 6, 7, 9, 11, 12, 13],
}
_SECTION_START = re.compile(rb"\$(\w+)[ \t]*(?:\r?\n|\r)")


class _Section:
    """The numbers of one section, handed out in turn."""

    def __init__(self, sections: dict[str, bytes], name: str, binary: bool) -> None:
        if name not in sections:
            raise FileError(f"it has no ${name} section")
        self.name, self.binary, self.position = name, binary, 0
        body = sections[name]
        self.data = np.frombuffer(body, np.uint8) if binary else numbers(decode(body))

    def take(self, dtype: DTypeLike, count: int) -> NDArray[Any]:
        end = self.position + count * (np.dtype(dtype).itemsize if self.binary else 1)
        if not self.position <= end <= len(self.data):
            raise FileError(f"${self.name} is shorter than it declares")
        values, self.position = self.data[self.position : end], end
        return values.view(dtype) if self.binary else values

    def ints(self, count: int) -> list[int]:
        return [int(value) for value in integers(self.take("<i4", count))]

    def sizes(self, count: int) -> Integers:
        return integers(self.take("<u8", count))

    def size(self) -> int:
        return int(self.sizes(1)[0])

    def count_line(self) -> int:
        """Take the count that opens a section of version 2, which is text in a binary file too."""
        if not self.binary:
            return self.size()
        line = self.data[:32].tobytes().partition(b"\n")[0]
        self.position = len(line) + 1
        return int(line)

    def finish(self) -> None:
        rest = self.data[self.position :]
        if len(rest.tobytes().strip() if self.binary else rest):
            raise FileError(f"${self.name} is longer than it declares")


def read_gmsh(path: Path, phases: Selection) -> RawMesh:
    """Parse a Gmsh file. Physical groups are the tags."""
    sections = _split_sections(read_content(path))
    if "MeshFormat" not in sections:
        raise FileError(
            "it has no $MeshFormat section, so it is not a Gmsh 2.2 or 4.1 mesh (meshio writes "
            "one only with file_format='gmsh' or 'gmsh22')"
        )
    version, mode, word_size, *byte_order = sections["MeshFormat"].split()
    binary = mode == b"1"
    if not (version.startswith(b"2") or version == b"4.1"):
        raise FileError(f"MSH version {decode(version)} is not supported; save it as 4.1 or 2.2")
    if binary and (word_size != b"8" or byte_order != [b"\1\0\0\0"]):
        raise FileError("it is binary but not 64-bit little-endian; save it as text")

    node_section = "ParametricNodes" if "ParametricNodes" in sections else "Nodes"
    nodes, elements = (_Section(sections, name, binary) for name in (node_section, "Elements"))
    if version == b"4.1":
        groups: dict[tuple[int, int], list[int]] = {}
        for name in filter(sections.__contains__, ("Entities", "PartitionedEntities")):
            groups |= _groups(_Section(sections, name, binary))
        (node_numbers, points), blocks = _nodes_41(nodes), _elements_41(elements, groups)
    else:
        read_nodes = _nodes_22 if node_section == "Nodes" else _parametric_nodes_22
        (node_numbers, points), blocks = read_nodes(nodes), _elements_22(elements)
    nodes.finish()
    elements.finish()

    notices = loose_element_notices(blocks)
    blocks = renumbered(without_boundary(blocks), node_numbers)
    names = _names(decode(sections.get("PhysicalNames", b"")), DIMENSIONS[blocks[0].shape])
    if all((block.tags == UNTAGGED).all() for block in blocks):
        notices.append("No element is in a physical group, so the mesh is one phase, number 0.")
    kind = f"physical group of {DIMENSIONS[blocks[0].shape]}D elements"
    return with_chosen_groups(RawMesh(points, blocks, names, notices), phases, kind)


def _split_sections(content: bytes) -> dict[str, bytes]:
    sections: dict[str, bytes] = {}
    position = 0
    while start := _SECTION_START.search(content, position):
        name, closing = start[1].decode(), b"$End" + start[1]
        end = content.find(closing, start.end())
        if end < 0:
            raise FileError(f"${name} has no $End{name}, so the file is truncated")
        if name in sections and name in ("Nodes", "ParametricNodes", "Elements"):
            raise FileError(f"it has more than one ${name} section")
        sections[name], position = content[start.end() : end], end + len(closing)
    return sections


def _names(text: str, dimension: int) -> dict[str, int]:
    names: dict[str, int] = {}
    for line in filter(str.strip, text.strip().split("\n")[1:]):
        group_dimension, number, quoted = line.split(maxsplit=2)
        name = quoted.strip().strip('"')
        if not name or int(group_dimension) != dimension:
            continue
        if names.setdefault(name, int(number)) != int(number):
            raise FileError(f"physical groups {names[name]} and {number} are both {name!r}")
    return names


def _element_type(code: int) -> tuple[str, int]:
    if code not in _TYPES:
        raise FileError(f"Gmsh element type {code} is not supported")
    return _TYPES[code]


def _block(code: int, nodes: Integers, groups: Integers) -> Block:
    # A negative group number only reverses the orientation.
    tags = np.where(groups == 0, UNTAGGED, np.abs(groups))
    shape = _TYPES[code][0]
    return Block(shape, in_vtk_order(shape, nodes), tags)


def in_vtk_order(shape: str, nodes: Integers) -> Integers:
    """Reorder Gmsh's elements of order 1 or 2. Higher orders are refused later."""
    order = _TO_VTK_ORDER.get(shape, [])
    return nodes[:, order[: nodes.shape[1]]] if nodes.shape[1] <= len(order) else nodes


def _nodes_22(section: _Section) -> tuple[Integers, Floats]:
    count = section.count_line()
    if section.binary:
        records = section.take([("number", "<i4"), ("point", "<f8", 3)], count)
        return integers(records["number"]), records["point"]
    table = section.take("<f8", 4 * count).reshape(count, 4)
    return integers(table[:, 0]), table[:, 1:]


def _parametric_nodes_22(section: _Section) -> tuple[Integers, Floats]:
    node_numbers, points = [], []
    for _ in range(section.count_line()):
        node_numbers += section.ints(1)
        points.append(section.take("<f8", 3))
        dimension, _ = section.ints(2)
        section.take("<f8", dimension % 3)  # only nodes on curves and surfaces have parameters
    return integers(node_numbers), np.reshape(points, (-1, 3))


def _elements_22(section: _Section) -> list[Block]:
    remaining = section.count_line()
    available = (len(section.data) - section.position) // (4 if section.binary else 1)
    values = integers(section.take("<i4", available))
    # Rows differ in length. Find where the tags of each begin, then gather rows of a kind.
    starts: dict[tuple[int, int], list[int]] = defaultdict(list)
    position = 0
    while remaining > 0 and position + 3 <= len(values):
        header = values[position : position + 3].tolist()
        code, count, tag_count = header if section.binary else (header[1], 1, header[2])
        first = position + 3 + section.binary
        width = tag_count + _element_type(code)[1] + section.binary
        position += 3 + count * width
        if count < 0 or tag_count < 0 or position > len(values):
            break
        starts[code, tag_count].extend(range(first, position, width))
        remaining -= count
    if remaining or position != len(values):
        raise FileError("$Elements does not hold the elements that it declares")
    blocks = []
    for (code, tag_count), firsts in starts.items():
        rows = values[np.add.outer(firsts, np.arange(tag_count + _TYPES[code][1]))]
        groups = rows[:, 0] if tag_count else np.zeros(len(rows), dtype=np.int64)
        blocks.append(_block(code, rows[:, tag_count:], groups))
    return blocks


def _groups(section: _Section) -> dict[tuple[int, int], list[int]]:
    """Return the physical groups of each entity, by its dimension and number."""
    groups, is_partitioned = {}, section.name == "PartitionedEntities"
    if is_partitioned:
        _, ghost_count = section.sizes(2)
        section.ints(2 * ghost_count)
    for dimension, count in enumerate(section.sizes(4)):
        for _ in range(count):
            (entity,) = section.ints(1)
            if is_partitioned:
                section.ints(2)  # parent entity
                section.ints(section.size())  # partitions
            section.take("<f8", 6 if dimension else 3)  # bounding box
            groups[dimension, entity] = section.ints(section.size())
            if dimension:
                section.ints(section.size())  # bounding entities
    section.finish()
    return groups


def _nodes_41(section: _Section) -> tuple[Integers, Floats]:
    node_numbers, points = [np.empty(0, dtype=np.int64)], [np.empty((0, 3))]
    for _ in range(section.sizes(4)[0]):
        dimension, _, parametric = section.ints(3)
        count, width = section.size(), 3 + dimension * parametric
        node_numbers.append(section.sizes(count))
        points.append(section.take("<f8", count * width).reshape(count, width)[:, :3])
    return np.concatenate(node_numbers), np.concatenate(points)


def _elements_41(section: _Section, groups: dict[tuple[int, int], list[int]]) -> list[Block]:
    blocks = []
    for _ in range(section.sizes(4)[0]):
        dimension, entity, code = section.ints(3)
        count, width = section.size(), 1 + _element_type(code)[1]
        nodes = section.sizes(count * width).reshape(count, width)[:, 1:]
        for group in groups.get((dimension, entity)) or [0]:
            blocks.append(_block(code, nodes, np.full(count, group)))
    return blocks
