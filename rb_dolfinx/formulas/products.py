"""Products of formulas: in canonical form, and with arrays."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.formulas.formula import ONE, Formula, fold


def factor(formula: Formula) -> tuple[float, Formula]:
    """A constant and a product in canonical form, so that multiples of one formula agree."""
    if formula.op == "number":
        return formula.value, ONE
    constant, powers = 1.0, defaultdict[Formula, int](int)
    stack = [(formula, 1)]
    while stack:
        node, power = stack.pop()
        if node.op == "number":
            constant *= (node**power).value  # as a formula, so that 1 / 0 is refused
        elif node.op in ("*", "/"):
            stack += [(node.args[0], power), (node.args[1], power if node.op == "*" else -power)]
        elif node.op == "**" and node.args[1].op == "number" and node.args[1].value in range(-4, 5):
            stack.append((node.args[0], power * int(node.args[1].value)))
        else:
            powers[node] += power
    atoms = sorted(powers, key=lambda atom: atom.key)
    above = fold("*", [ONE, *(a ** powers[a] for a in atoms if powers[a] > 0)])
    below = fold("*", [ONE, *(a ** -powers[a] for a in atoms if powers[a] < 0)])
    return constant, above / below


def combination(weights: Sequence[Formula], terms: Array) -> np.ndarray:
    """Σ weight × term, as an array of formulas."""
    return np.tensordot(np.array(weights, object), terms.astype(object), 1)
