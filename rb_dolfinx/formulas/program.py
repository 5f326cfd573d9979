"""Many formulas evaluated together on arrays, and their form in a file."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from rb_dolfinx.core.arrays import Array, Values
from rb_dolfinx.formulas.formula import OPERATIONS, OPERATORS, Formula, walk
from rb_dolfinx.formulas.parser import parse, scope_of


class Program:
    """A straight-line program that computes each common subexpression once."""

    def __init__(self, formulas: Iterable[Formula]) -> None:
        self.formulas = list(formulas)
        nodes = walk(self.formulas)
        slot = {node: index for index, node in enumerate(nodes)}
        last_reader = {arg: node for node in nodes for arg in node.args}
        outputs = set(self.formulas)
        self._slots = [np.float64(n.value) if n.op == "number" else None for n in nodes]
        self._inputs = [(slot[n], n.value) for n in nodes if n.op == "variable"]
        self._outputs = [slot[formula] for formula in self.formulas]
        self._steps = [
            (
                slot[node],
                OPERATIONS[node.op],
                slot[node.args[0]],
                slot[node.args[1]] if len(node.args) == 2 else None,
                # Freed arrays are reused by the allocator while they are still in cache.
                [slot[a] for a in node.args if last_reader[a] is node and a not in outputs],
            )
            for node in nodes
            if node.args
        ]

    def __call__(self, values: Values, shape: tuple[int, ...] = ()) -> Array:
        """Evaluate on NumPy scalars or arrays that broadcast to ``shape``.

        Returns:
            An array of shape ``(formulas, *shape)``. The caller checks that it is finite.
        """
        slots: list[Any] = self._slots.copy()
        for index, name in self._inputs:
            slots[index] = values[name]
        with np.errstate(all="ignore"):
            for target, function, first, second, spent in self._steps:
                if second is None:
                    slots[target] = function(slots[first])
                else:
                    slots[target] = function(slots[first], slots[second])
                for index in spent:
                    slots[index] = None
        result = np.empty((len(self._outputs), *shape))
        for row, index in enumerate(self._outputs):
            result[row] = slots[index]
        return result


def to_text(formulas: Sequence[Formula]) -> dict[str, list[str]]:
    """Formulas as numbered steps. Step ``i`` is a formula, and later ones call it ``_i``."""
    steps: list[str] = []
    label: dict[Formula, str] = {}
    for node in walk(formulas):
        if not node.args:
            label[node] = f"({node.value!r})" if node.op == "number" else node.value
            continue
        args = [label[arg] for arg in node.args]
        label[node] = f"_{len(steps)}"
        infix = node.op in OPERATORS
        steps.append(f" {node.op} ".join(args) if infix else f"{node.op}({', '.join(args)})")
    return {"steps": steps, "outputs": [label[formula] for formula in formulas]}


def from_text(text: Mapping[str, Sequence[str]], names: Iterable[str]) -> list[Formula]:
    """The inverse of `to_text`, for formulas in the given variables."""
    scope = scope_of(names)
    for index, step in enumerate(text["steps"]):
        scope[f"_{index}"] = parse(step, scope)
    return [scope[out] if out in scope else parse(out, scope) for out in text["outputs"]]
