"""Which element sets of an Abaqus model are the phases, and what they are called."""

import re
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from rb_dolfinx.core.errors import FileError, InputError
from rb_dolfinx.files.abaqus.cards import Card, fields
from rb_dolfinx.files.abaqus.model import LABELS_PER_SCOPE, Key, Model
from rb_dolfinx.files.raw_mesh import Integers, Selection
from rb_dolfinx.files.selection import unknown_choice

GMSH_SETS = r"(?i)(LINE|SURFACE|VOLUME)\d+"
"""The sets that Gmsh adds, one for each elementary entity."""


@dataclass(frozen=True)
class _Set:
    """An element set that has cells, as their rows, and its section with that one's scope."""

    key: Key
    name: str
    rows: Integers
    section: tuple[int, Card] | None


def find_phases(
    model: Model, cells: Integers, dimension: int, selection: Selection
) -> tuple[dict[str, Integers], list[str]]:
    """Return the phases by name, as positions among the element labels `cells`, and notices."""
    sets = _filled_sets(model, cells)
    with_section = [item for item in sets if item.section]
    # Abaqus/CAE's own sets start with "_".
    candidates = with_section or [
        item
        for item in sets
        if not item.name.startswith("_") and not re.fullmatch(GMSH_SETS, item.name)
    ]
    phases = _named(model, _without_repeats(candidates))
    if selection is not None:
        phases = {str(choice): _chosen(model, sets, phases, choice) for choice in selection}
    sections = [item.section[1] for item in with_section if item.section]
    return phases, _section_notices(sections, dimension)


def _filled_sets(model: Model, cells: Integers) -> list[_Set]:
    sections = {
        key: (scope, card)
        for scope, card in model.cards("SECTION")
        if card.options.get("ELSET")
        for key in model.find("ELSET", scope, card.options["ELSET"])
    }
    order = np.argsort(cells, kind="stable")
    ordered, sets = cells[order], []
    if len(repeated := ordered[1:][np.diff(ordered) == 0]) and model.element_sets():
        raise FileError(f"element {repeated[0] % LABELS_PER_SCOPE} is defined twice")
    for key, name in model.element_sets().items():
        members = model.members("ELSET", key)
        places = np.searchsorted(ordered, members).clip(max=len(cells) - 1)
        if len(rows := np.sort(order[places[ordered[places] == members]])):
            sets.append(_Set(key, name, rows, sections.get(key)))
    # Phases are numbered instance by instance, and there the part's sets precede the assembly's.
    return sorted(sets, key=lambda item: (cells[item.rows[0]] // LABELS_PER_SCOPE, not item.key[0]))


def _without_repeats(sets: list[_Set]) -> list[_Set]:
    """Leave out the assembly's sets that only restate the parts' sets of the same name."""
    in_parts = defaultdict(list)
    for item in sets:
        if item.key[0]:
            in_parts[item.key[1]].append(item)
    restated = {(0, name): _rows(items) for name, items in in_parts.items()}
    return [
        item
        for item in sets
        if item.section or not np.array_equal(item.rows, restated.get(item.key, ()))
    ]


def _named(model: Model, sets: list[_Set]) -> dict[str, Integers]:
    """Make one phase of the sets that share both their name and everything in their section."""
    parts = defaultdict(set)
    spelling: dict[str, str] = {}
    for item in sets:
        if item.key[0]:
            parts[item.key[1]].add(model.scopes[item.key[0]].part)
        spelling.setdefault(item.key[1], item.name)
    groups: dict[tuple[str, Hashable], list[_Set]] = defaultdict(list)
    for item in sets:
        name, owner = spelling[item.key[1]], model.scopes[item.key[0]].part
        if name.startswith("_") and (material := _option(item, "MATERIAL")):
            name = material
        elif parts[item.key[1]] - {owner}:  # the assembly takes no name away from a part
            name = f"{owner}.{name}"
        groups[name, item.section and _signature(model, *item.section)].append(item)
    namesakes = defaultdict(list)
    for (name, _), group in groups.items():
        namesakes[name].append(group[0])
    titles = {name: iter(_told_apart(model, name, items)) for name, items in namesakes.items()}
    return {next(titles[name]): _rows(group) for (name, _), group in groups.items()}


def _told_apart(model: Model, name: str, sets: list[_Set]) -> list[str]:
    if len(sets) == 1:
        return [name]
    orientations = [_option(item, "ORIENTATION") for item in sets]
    instances = [model.scopes[item.key[0]].name for item in sets]
    for suffixes in (orientations, instances, [item.name for item in sets]):
        if all(suffixes) and len(set(suffixes)) == len(sets):
            return [f"{name}.{suffix}" for suffix in suffixes]
    return [f"{name}.{number}" for number in range(1, len(sets) + 1)]


def _chosen(
    model: Model, sets: list[_Set], phases: dict[str, Integers], choice: str | int
) -> Integers:
    """Look a choice up among the sets, by plain or qualified name, and then among the phases."""
    wanted = choice.upper() if isinstance(choice, str) else None
    plain = [item for item in sets if item.key[1] == wanted]
    owners = sorted({model.scopes[item.key[0]].part for item in plain})
    if len(owners) > 1 and not all(np.array_equal(item.rows, plain[0].rows) for item in plain):
        options = ", ".join(repr(f"{owner}.{choice}") for owner in owners)
        raise InputError(f"phases has {choice!r}, which could be any of {options}.")
    qualified = [
        item
        for item in ([] if plain else sets)
        for scope in [model.scopes[item.key[0]]]
        if wanted in [f"{owner.upper()}.{item.key[1]}" for owner in (scope.part, scope.name)]
    ]
    if plain or qualified:
        return _rows(plain or qualified)
    for name, rows in phases.items():
        if name.upper() == wanted:
            return rows
    known = dict.fromkeys([*phases, *(item.name for item in sets)])
    raise unknown_choice(choice, "name of a set of solid elements", list(known))


def _rows(sets: list[_Set]) -> Integers:
    return np.unique(np.concatenate([item.rows for item in sets]))


def _option(item: _Set, parameter: str) -> str:
    return item.section[1].options.get(parameter, "") if item.section else ""


def _signature(model: Model, scope: int, section: Card) -> Hashable:
    """Return all that a section says about its elements, however it is spelled."""
    frames: list[Hashable] = []
    if name := section.options.get("ORIENTATION"):
        for owner, card in model.definitions("ORIENTATION", scope, name):
            # An orientation in a part turns with each instance.
            corners = model.scopes[owner].placed(np.eye(4, 3))
            turn = np.round(corners[:3] - corners[3], 6)
            frames.append((_options(card, "NAME"), _data(card), tuple(turn.flat)))
    options = _options(section, "ELSET", "ORIENTATION")
    return section.keyword, options, _data(section), tuple(frames) or name


def _options(card: Card, *ignored: str) -> frozenset[tuple[str, str]]:
    return frozenset((k, v.upper()) for k, v in card.options.items() if k not in ignored)


def _data(card: Card) -> tuple[float | str, ...]:
    """Return the entries of the data lines. A section without any has thickness 1."""
    return tuple(_entry(item) for line in card.lines for item in fields(line)) or (1.0,)


def _entry(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text.upper()


def _section_notices(sections: list[Card], dimension: int) -> list[str]:
    notices = []
    if dimension == 2 and len({_data(card)[0] for card in sections}) > 1:
        notices.append(
            "The sections differ in thickness, which is not used. Scale each phase's material by "
            "its thickness if it matters."
        )
    if any("ORIENTATION" in card.options for card in sections):
        notices.append(
            "The sections' orientations are not used. Give each phase's material in the axes of "
            "the cell."
        )
    if any("COMPOSITE" in card.options for card in sections):
        notices.append("The layers of a composite section are not used: it is one phase.")
    return notices
