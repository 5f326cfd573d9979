"""Formulas as expression graphs."""

from __future__ import annotations

import operator
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from rb_dolfinx.core.errors import InputError

OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "atan": np.arctan,
    "tanh": np.tanh,
    "abs": np.abs,
    "sign": np.sign,
    "step": lambda x: np.heaviside(x, 1.0),
    "min": np.minimum,
    "max": np.maximum,
}
OPERATIONS = OPERATORS | FUNCTIONS


class Formula:
    """A node of an expression graph.

    Equal expressions are the same object, so common subexpressions are shared for free.
    Build nodes with `number`, `variable`, `apply` and arithmetic.

    Attributes:
        op: "number", "variable", or a key of `OPERATIONS`.
        args: The operands.
        value: The number, or the variable's name.
        names: The variables that the node depends on.
        key: A sort key that is the same in every process, as MPI ranks must agree on orders.
    """

    __slots__ = ("__weakref__", "args", "key", "names", "op", "value")

    def __init__(self, op: str, args: tuple[Formula, ...], value: Any) -> None:
        self.op, self.args, self.value = op, args, value
        own = frozenset([value] if op == "variable" else [])
        self.names: frozenset[str] = own.union(*(arg.names for arg in args))
        self.key: int = hash((zlib.crc32(f"{op}{value!r}".encode()), *(a.key for a in args)))

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy must be the shared node again, since nodes are compared by identity.
        return _node, (self.op, self.args, self.value)

    def __add__(self, other: Formula | float) -> Formula:
        return apply("+", self, other)

    def __sub__(self, other: Formula | float) -> Formula:
        return apply("-", self, other)

    def __rsub__(self, other: float) -> Formula:
        return apply("-", other, self)

    def __mul__(self, other: Formula | float) -> Formula:
        return apply("*", self, other)

    def __truediv__(self, other: Formula | float) -> Formula:
        return apply("/", self, other)

    def __rtruediv__(self, other: float) -> Formula:
        return apply("/", other, self)

    def __pow__(self, other: Formula | float) -> Formula:
        return apply("**", self, other)

    def __neg__(self) -> Formula:
        return apply("*", -1.0, self)

    __radd__ = __add__
    __rmul__ = __mul__


_NODES: WeakValueDictionary[tuple[Any, ...], Formula] = WeakValueDictionary()


def _node(op: str, args: tuple[Formula, ...] = (), value: Any = None) -> Formula:
    identity = (op, value, *map(id, args))
    node = _NODES.get(identity)
    if node is None:
        node = _NODES[identity] = Formula(op, args, value)
    return node


def number(value: float) -> Formula:
    """A constant, which must be finite."""
    if not np.isfinite(value):
        raise InputError(f"A constant in a formula is {value}; it must be finite.")
    return _node("number", value=float(value) + 0.0)  # adding zero turns -0.0 into 0.0


def variable(name: str) -> Formula:
    """A named value."""
    return _node("variable", value=name)


ZERO, ONE = number(0.0), number(1.0)


def apply(op: str, *operands: Formula | float) -> Formula:
    """The node for an operation, with constants folded and neutral operands dropped."""
    args = [arg if isinstance(arg, Formula) else number(arg) for arg in operands]
    if all(arg.op == "number" for arg in args):
        with np.errstate(all="ignore"):
            return number(OPERATIONS[op](*(np.float64(arg.value) for arg in args)))
    if op in ("+", "*", "min", "max"):
        args.sort(key=lambda arg: (arg.op == "number", arg.key))
    first, last = args[0], args[-1]
    if (op in ("+", "-") and last is ZERO) or (op in ("*", "/", "**") and last is ONE):
        return first
    if op in ("min", "max") and first is last:
        return first
    if (op == "*" and last is ZERO) or (op == "/" and first is ZERO):
        return ZERO
    return _node(op, tuple(args))


def fold(op: str, operands: Iterable[Formula]) -> Formula:
    """One or more operands, joined by a binary operation."""
    return reduce(lambda left, right: apply(op, left, right), operands)


def walk(roots: Iterable[Formula]) -> list[Formula]:
    """Every node below the roots, once, operands first."""
    done: dict[Formula, None] = {}
    stack = list(roots)[::-1]
    while stack:
        node = stack[-1]
        waiting = [] if node in done else [arg for arg in node.args if arg not in done]
        if waiting:
            stack.extend(waiting)
        else:
            done[stack.pop()] = None
    return list(done)


def substitute(roots: Sequence[Formula], values: Mapping[str, Formula]) -> list[Formula]:
    """The formulas with some variables replaced."""
    image: dict[Formula, Formula] = {}
    for node in walk(roots):
        if node.names.isdisjoint(values):
            image[node] = node
        elif node.op == "variable":
            image[node] = values[node.value]
        else:
            image[node] = apply(node.op, *(image[arg] for arg in node.args))
    return [image[root] for root in roots]
