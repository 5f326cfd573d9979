"""The contents of an Abaqus model, with its instances in place and its names resolved.

Each instance numbers its own nodes and elements and names its own sets, and so does the assembly,
which is scope 0 and all there is in a flat file. A label is a number that is unique in the model.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from rb_dolfinx.core.errors import FileError
from rb_dolfinx.files.abaqus.cards import GENERATORS, Card, fields
from rb_dolfinx.files.abaqus.elements import parse_elements, parse_nodes, parse_numbers
from rb_dolfinx.files.raw_mesh import Floats, Integers

LABELS_PER_SCOPE = 2**40
# The scope that defines a name, and the name in capitals.
Key = tuple[int, str]


@dataclass(frozen=True)
class Scope:
    """An instance or the assembly. An instance's cards begin with those of its part."""

    name: str
    part: str
    cards: list[Card] = field(default_factory=list)
    placement: list[Floats] = field(default_factory=list)

    def placed(self, points: Floats) -> Floats:
        """Apply the translation, and then the rotation about an axis through two points."""
        for line in self.placement:
            if len(line) <= 3:
                points = points + np.pad(line, (0, 3 - len(line)))
            else:
                origin, axis = line[:3], line[3:6] - line[:3]
                turn = np.radians(line[6]) * axis / (np.linalg.norm(axis) if line[6] else 1)
                points = origin + Rotation.from_rotvec(turn).apply(points - origin)
        return points


@dataclass(frozen=True)
class Elements:
    """The elements of one card. `nodes` holds node labels, and is empty for points and lines."""

    element_type: str
    set_name: str
    shape: str
    labels: Integers
    nodes: Integers


@dataclass(frozen=True)
class _Definition:
    """One of the cards that add to a set or make a name, and its place among all cards."""

    position: int
    card: Card
    labels: Integers | None = None


class Model:
    """The nodes, elements and named things of all scopes."""

    def __init__(self, cards: list[Card]) -> None:
        self.scopes = _scopes(cards)
        self.elements: list[Elements] = []
        self.undefined: dict[str, None] = {}
        self._instances = {scope.name.upper(): i for i, scope in enumerate(self.scopes) if i}
        self._named: dict[str, dict[Key, list[_Definition]]] = defaultdict(dict)
        labels, points = [np.empty(0, dtype=np.int64)], [np.empty((0, 3))]
        for index in range(len(self.scopes)):
            for node_labels, coordinates in self._read_scope(index):
                labels.append(node_labels)
                points.append(coordinates)
        self.node_labels, self.points = np.concatenate(labels), np.concatenate(points)

    def cards(self, suffix: str = "") -> Iterator[tuple[int, Card]]:
        """Yield each card whose keyword ends in `suffix`, with its scope."""
        for index, scope in enumerate(self.scopes):
            yield from ((index, card) for card in scope.cards if card.keyword.endswith(suffix))

    def element_sets(self) -> dict[Key, str]:
        """Return the file's spelling of each element set, in the order of their definition."""
        return {key: parts[0].card.options["ELSET"] for key, parts in self._named["ELSET"].items()}

    def find(self, kind: str, scope: int, name: str) -> list[Key]:
        """Return what a name stands for in a scope. `kind` is the keyword that defines it."""
        named, name = self._named[kind], name.upper()
        keys = [(scope, name), self._qualified(scope, name), (0, name)]
        found = [key for key in keys if key in named][:1]
        if not found and scope == 0:
            found = [(i, name) for i in self._instances.values() if (i, name) in named]
        if not found:
            self.undefined[f"*{kind} {name}"] = None
        return found

    def definitions(self, kind: str, scope: int, name: str) -> list[tuple[int, Card]]:
        """Return the cards that define a name, with their scopes."""
        keys = self.find(kind, scope, name)
        return [(key[0], part.card) for key in keys for part in self._named[kind][key]]

    def members(self, kind: str, key: Key, before: float = np.inf) -> Integers:
        """Return the labels in an "ELSET" or "NSET", as it is before the card at a position."""
        parts = [part for part in self._named[kind][key] if part.position < before]
        return _union([self._added(kind, key[0], part) for part in parts])

    def labels(self, kind: str, scope: int, items: list[str], before: float = np.inf) -> Integers:
        """Return the labels that numbers and set names stand for in a scope."""
        own = [int(item) for item in items if item.isdigit()]
        labels = [scope * LABELS_PER_SCOPE + np.array(own, dtype=np.int64)]
        for item in (item for item in items if not item.isdigit()):
            owner, rest = self._qualified(scope, item.upper())
            if rest.isdigit():
                labels.append(np.array([owner * LABELS_PER_SCOPE + int(rest)]))
                continue
            for key in self.find(kind, scope, item):
                # An instance is complete before the assembly refers to it.
                labels.append(self.members(kind, key, before if key[0] == scope else np.inf))
        return _union(labels)

    def _qualified(self, scope: int, name: str) -> Key:
        """Resolve ``instance.name``."""
        instance, dot, rest = name.partition(".")
        return (
            (self._instances[instance], rest)
            if dot and instance in self._instances
            else (scope, name)
        )

    def _added(self, kind: str, scope: int, definition: _Definition) -> Integers:
        card, before = definition.card, float(definition.position)
        if definition.labels is not None:
            return definition.labels
        if instance := card.options.get("INSTANCE"):
            if instance.upper() not in self._instances:
                raise FileError(f"a *{kind} refers to instance {instance!r}, which is not defined")
            owner = self._instances[instance.upper()]
            scope, before = owner, before if owner == scope else np.inf
        if kind == "NSET" and "ELSET" in card.options:
            chosen = self.labels("ELSET", scope, [card.options["ELSET"]])
            return _union([e.nodes[np.isin(e.labels, chosen)].ravel() for e in self.elements])
        rows = list(filter(None, map(fields, card.lines)))
        if "GENERATE" not in card.options:
            return self.labels(kind, scope, [item for row in rows for item in row], before)
        ranges = [[int(item) for item in [*row, "1"][:3]] for row in rows]
        numbers = [np.arange(first, last + 1, step or 1) for first, last, step in ranges]
        return scope * LABELS_PER_SCOPE + _union(numbers)

    def _read_scope(self, index: int) -> Iterator[tuple[Integers, Floats]]:
        """Record a scope's elements and names, and yield the labels and places of its nodes."""
        scope, offset = self.scopes[index], index * LABELS_PER_SCOPE
        system: tuple[Floats, Floats] | None = None
        for position, card in enumerate(scope.cards):
            kind, name, labels = card.keyword, "", None
            if card.keyword == "SYSTEM":
                system = _local_system(card.lines)
            elif card.keyword == "NODE":
                if not "RECTANGULAR".startswith(card.options.get("SYSTEM", "R").upper()):
                    raise FileError("a *NODE has a SYSTEM= that is not Cartesian")
                numbers, points = parse_nodes(card.lines)
                kind, name, labels = "NSET", card.options.get("NSET", ""), offset + numbers
                yield labels, scope.placed(system[0] + points @ system[1] if system else points)
            elif card.keyword == "ELEMENT":
                element_type = card.required("TYPE").upper()
                shape, rows = parse_elements(element_type, card.lines)
                kind, name, labels = "ELSET", card.options.get("ELSET", ""), offset + rows[:, 0]
                self.elements.append(
                    Elements(element_type, name, shape, labels, offset + rows[:, 1:])
                )
            elif card.keyword in ("ELSET", "NSET", "SURFACE", "ORIENTATION"):
                name = card.options.get(kind if kind.endswith("SET") else "NAME", "")
            if name:
                parts = self._named[kind].setdefault((index, name.upper()), [])
                parts.append(_Definition(position, card, labels))


def _union(parts: list[Integers]) -> Integers:
    return np.unique(np.concatenate([np.empty(0, dtype=np.int64), *parts]))


def _scopes(cards: list[Card]) -> list[Scope]:
    """Sort the cards into the assembly and its instances. Without instances, parts stand in."""
    scope = assembly = Scope("Assembly", "Assembly")
    parts: dict[str, Scope] = {}
    instances: dict[str, Scope] = {}
    for card in cards:
        if card.keyword in GENERATORS:
            raise FileError(f"*{card.keyword} is not supported; write out the nodes and elements")
        if card.keyword in ("PART", "INSTANCE"):
            name, defined = card.required("NAME"), parts if card.keyword == "PART" else instances
            if name.upper() in defined:
                raise FileError(f"*{card.keyword} {name!r} is defined twice")
            scope = Scope(name, name) if card.keyword == "PART" else _instance(card, parts)
            defined[name.upper()] = scope
        elif card.keyword in ("END PART", "END INSTANCE"):
            scope = assembly
        else:
            scope.cards.append(card)
    if scope is not assembly:
        raise FileError(f"part {scope.part!r} or its instance is not closed: the file is truncated")
    return [assembly, *(instances or parts).values()]


def _instance(card: Card, parts: dict[str, Scope]) -> Scope:
    if (part := parts.get(card.required("PART").upper())) is None:
        raise FileError(
            f"an instance refers to part {card.options['PART']!r}, which is not defined"
        )
    placement = [_coordinates(line) for line in card.lines]
    return Scope(card.options["NAME"], part.name, list(part.cards), placement)


def _coordinates(line: str) -> Floats:
    """Parse a line in which a blank entry is zero."""
    return parse_numbers(" ".join(item.strip() or "0" for item in line.rstrip(", \t").split(",")))


def _local_system(lines: list[str]) -> tuple[Floats, Floats] | None:
    """Return the origin and the axes of a *System: its origin, a point on x, and one in xy."""
    if not lines:
        return None
    first = _coordinates(lines[0])
    origin, on_x = np.pad(first, (0, 6))[:6].reshape(2, 3)
    if len(first) <= 3:
        return origin, np.eye(3)
    z = np.array([0.0, 0.0, 1.0])
    if len(lines) > 1:
        z = np.cross(on_x - origin, np.pad(_coordinates(lines[1]), (0, 3))[:3] - origin)
    y = np.cross(z, on_x - origin)
    if not y.any():
        raise FileError("the points of a *SYSTEM do not define its axes")
    axes = np.array([np.cross(y, z), y, z])
    return origin, axes / np.linalg.norm(axes, axis=1, keepdims=True)
