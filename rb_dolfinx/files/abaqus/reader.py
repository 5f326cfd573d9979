"""Abaqus input files, flat or as an assembly of parts.

meshio knows few element types, and neither instances nor sections, so the format is parsed here.
"""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from rb_dolfinx.core.errors import FileError
from rb_dolfinx.files.abaqus.cards import NOT_APPLIED, fields, read_cards
from rb_dolfinx.files.abaqus.model import LABELS_PER_SCOPE, Elements, Model
from rb_dolfinx.files.abaqus.phases import GMSH_SETS, find_phases
from rb_dolfinx.files.abaqus.ties import tied
from rb_dolfinx.files.raw_mesh import (
    DIMENSIONS,
    UNTAGGED,
    Block,
    Integers,
    RawMesh,
    Selection,
    renumbered,
    top_dimension,
)


def read_abaqus(path: Path, selection: Selection) -> RawMesh:
    """Parse an Abaqus input file. Element sets are the tags, numbered from 1."""
    model = Model(read_cards(path))
    dimension = top_dimension([(group.shape, group.labels) for group in model.elements])
    groups = [group for group in model.elements if len(group.labels)]
    solids = [group for group in groups if DIMENSIONS[group.shape] == dimension]
    cells = np.concatenate([group.labels for group in solids])
    _refuse_embedded(model, cells)
    blocks, tie_notices = tied(model, _blocks(model, solids))
    phases, section_notices = find_phases(model, cells, dimension, selection)
    # Sets of the same elements are one phase with several names.
    tags: dict[bytes, int] = {}
    names = {name: tags.setdefault(rows.tobytes(), len(tags) + 1) for name, rows in phases.items()}
    if selection is not None and len(tags) < len(names):
        twins = [name for name, tag in names.items() if list(names.values()).count(tag) > 1]
        raise FileError(f"the sets {twins} in phases= hold the same elements")
    notices = [
        *_dropped_notices(model, [g for g in groups if DIMENSIONS[g.shape] < dimension]),
        *tie_notices,
        *section_notices,
        *_unused_notices(model, solids),
    ]
    if not names:
        notices.append("No element set is a phase, so the mesh is one phase, number 0.")
    members = {tag: phases[name] for name, tag in names.items()}
    return RawMesh(model.points, _tagged(blocks, members), names, notices)


def _blocks(model: Model, solids: list[Elements]) -> list[Block]:
    """Return a block for each card, whose tags are the element labels."""
    blocks = []
    scopes = model.node_labels // LABELS_PER_SCOPE
    by_scope: dict[int, list[Block]] = {}
    for group in solids:
        block = Block(group.shape, group.nodes % LABELS_PER_SCOPE, group.labels)
        by_scope.setdefault(group.labels[0] // LABELS_PER_SCOPE, []).append(block)
    for scope, own in by_scope.items():
        first, end = np.searchsorted(scopes, [scope, scope + 1])
        for block in renumbered(own, model.node_labels[first:end] % LABELS_PER_SCOPE):
            blocks.append(Block(block.shape, block.nodes + first, block.tags))
    return blocks


def _tagged(blocks: list[Block], members: dict[int, Integers]) -> list[Block]:
    """List each element once for each phase that has it. Members count through all blocks."""
    starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
    rest = np.setdiff1d(np.arange(starts[-1]), np.concatenate([[], *members.values()]))
    members = members | {UNTAGGED: rest}
    rows = np.concatenate(list(members.values()))
    tags = np.repeat(list(members), [len(part) for part in members.values()])
    order = np.argsort(np.searchsorted(starts, rows, side="right"), kind="stable")
    parts = np.split(order, np.searchsorted(np.sort(rows), starts[1:-1]))
    return [
        Block(block.shape, block.nodes[rows[part] - start], tags[part])
        for block, start, part in zip(blocks, starts[:-1], parts, strict=True)
    ]


def _refuse_embedded(model: Model, cells: Integers) -> None:
    for scope, card in model.cards("EMBEDDED ELEMENT"):
        items = [item for line in card.lines for item in fields(line)]
        if np.isin(model.labels("ELSET", scope, items), cells).any():
            raise FileError(
                "*EMBEDDED ELEMENT lays solid elements over others; mesh the phases side by side"
            )


def _dropped_notices(model: Model, dropped: list[Elements]) -> list[str]:
    """Name the elements of lower dimension, except the boundaries that Gmsh adds."""
    if not dropped:
        return []
    with_section = [
        model.labels("ELSET", scope, [card.options["ELSET"]])
        for scope, card in model.cards("SECTION")
        if card.options.get("ELSET")
    ]
    structural = np.concatenate([[], *with_section])
    counts: Counter[str] = Counter()
    for group in dropped:
        if not re.fullmatch(GMSH_SETS, group.set_name) or np.isin(group.labels, structural).any():
            title = f" in set {group.set_name!r}" if group.set_name else ""
            counts[group.element_type + title] += len(group.labels)
    if not counts:
        return []
    listing = ", ".join(f"{count} of type {title}" for title, count in counts.items())
    return [f"Elements that fill no part of the cell were dropped: {listing}."]


def _unused_notices(model: Model, solids: list[Elements]) -> list[str]:
    notices = []
    if keywords := sorted({card.keyword for _, card in model.cards()}.intersection(NOT_APPLIED)):
        notices.append(
            f"Not applied: {', '.join(f'*{keyword}' for keyword in keywords)}. The cell is the "
            "elements as listed, joined at shared nodes, by *Tie and across its periodic faces."
        )
    if types := sorted({group.element_type for group in solids if "AX" in group.element_type}):
        notices.append(f"The axisymmetric elements {', '.join(types)} are read as plane ones.")
    if model.undefined:
        notices.append(f"Used but not defined, and so empty: {', '.join(model.undefined)}.")
    return notices
