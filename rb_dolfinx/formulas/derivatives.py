"""One-sided derivatives of formulas, themselves formulas.

`differentiate` is the chain rule: short, and right wherever its value is finite. At the other
points, such as 0 in ``a * sqrt(a)``, `differentiate_by_orders` decides. Both take a ``side``, whose
value is 1 for the derivative from the right and -1 for that from the left. Where a formula jumps,
the derivative is that of the branch on that side. A point that misses a kink or a jump by no more
than round-off lies on it, so that ``min(k / 3, 0.1)`` and ``max(k - 0.3, 0)`` bend together.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from rb_dolfinx.formulas.formula import ONE, ZERO, Formula, apply, number, variable, walk

# For each smooth f(a) or f(a, b): its partial derivatives, from the result and the operands.
_PARTIALS: dict[str, tuple[Callable[..., Formula], ...]] = {
    "+": (lambda f, a, b: ONE, lambda f, a, b: ONE),
    "-": (lambda f, a, b: ONE, lambda f, a, b: -ONE),
    "*": (lambda f, a, b: b, lambda f, a, b: a),
    "/": (lambda f, a, b: 1 / b, lambda f, a, b: -f / b),
    "**": (
        lambda f, a, b: b * a ** (b - 1),
        lambda f, a, b: ZERO if a is ZERO else f * apply("log", a),
    ),
    "sqrt": (lambda f, a: 0.5 / f,),
    "exp": (lambda f, a: f,),
    "log": (lambda f, a: 1 / a,),
    "sin": (lambda f, a: apply("cos", a),),
    "cos": (lambda f, a: -apply("sin", a),),
    "tan": (lambda f, a: 1 + f * f,),
    "atan": (lambda f, a: 1 / (1 + a * a),),
    "tanh": (lambda f, a: 1 - f * f,),
}
# The order of no change at all. It is finite, so that an indicator can switch it off.
_FLAT = 1e100
# Orders are products of exponents, such as 49 * (1 / 49).
_SAME_ORDER = 1e-12
_KINKED = ("abs", "min", "max", "sign", "step")
# Twice the relative error of one rounding, which also covers the functions of libm.
_EPSILON = 2.0**-52


def inward_sides(names: Iterable[str], upper_ends: Mapping[str, float]) -> dict[str, Formula]:
    """The side that stays in each range: the right, but the left at its upper end."""
    at_end = {name: apply("step", variable(name) - high) for name, high in upper_ends.items()}
    return {name: 1 - 2 * at_end.get(name, ZERO) for name in names}


def differentiate(roots: Sequence[Formula], name: str, side: Formula = ONE) -> list[Formula]:
    """The derivatives with respect to one variable, wherever their values are finite."""
    slope: dict[Formula, Formula] = {}
    errors = _round_off(roots, name)
    for node in walk(roots):
        slopes = [slope[arg] for arg in node.args]
        if all(s is ZERO for s in slopes):
            slope[node] = ONE if node is variable(name) else ZERO
        else:
            slope[node] = _chain_rule(node, slopes, side, errors)
    return [slope[root] for root in roots]


def _chain_rule(
    node: Formula, slopes: list[Formula], side: Formula, errors: Mapping[Formula, Formula]
) -> Formula:
    if node.op not in _KINKED:
        pairs = zip(_PARTIALS[node.op], slopes, strict=True)
        return sum((partial(node, *node.args) * s for partial, s in pairs if s is not ZERO), ZERO)
    offset, da, db = _offset(node, node.args, errors), slopes[0], slopes[-1]
    if node.op == "abs":
        return _first_sign(offset, side * da) * da
    if node.op in ("min", "max"):
        lead = _first_sign(offset, side * (da - db))
        return _choose(apply("step", lead if node.op == "max" else -lead), da, db)
    return _require(1 - _is_zero(offset))


def _offset(
    node: Formula, operands: Sequence[Formula], errors: Mapping[Formula, Formula]
) -> Formula:
    """How far the operands are past the node's kink or jump; zero if only by round-off."""
    offset = operands[0] - operands[1] if len(operands) == 2 else operands[0]
    error = sum((errors[arg] for arg in node.args), ZERO)
    return offset * apply("step", apply("abs", offset) - error)


def _round_off(roots: Sequence[Formula], name: str) -> dict[Formula, Formula]:
    """A first-order bound on the error of each node below a kink, the inputs' rounding included."""
    kinks = [node for node in walk(roots) if node.op in _KINKED and name in node.names]
    errors: dict[Formula, Formula] = {}
    for node in walk(arg for kink in kinks for arg in kink.args):
        args, inherited = node.args, [errors[arg] for arg in node.args]
        if node.op in ("min", "max"):
            errors[node] = _choose(_is_zero(node - args[0]), *inherited)
        elif node.op in _KINKED:
            errors[node] = inherited[0] if node.op == "abs" else ZERO
        else:
            pairs = zip(_sensitivities(node), inherited, strict=False)
            own = _EPSILON * apply("abs", node)
            errors[node] = sum((apply("abs", rate) * error for rate, error in pairs), own)
    return errors


def _sensitivities(node: Formula) -> list[Formula]:
    """A smooth node's partial derivatives, kept finite for a power of zero or a negative base."""
    if node.op not in ("sqrt", "**"):
        return [partial(node, *node.args) for partial in _PARTIALS.get(node.op, ())]
    base = apply("abs", node.args[0]) + _is_zero(node.args[0])
    exponent = node.args[1] if node.op == "**" else 0.5
    return [node * exponent / base, node * apply("log", base)]


@dataclass(frozen=True)
class _Change:
    """A change of size × tᵒʳᵈᵉʳ + o(tᵒʳᵈᵉʳ), as the variable moves by a small t > 0."""

    size: Formula
    order: Formula

    def __add__(self, other: _Change) -> _Change:
        if self is _NO_CHANGE or other is _NO_CHANGE:
            return other if self is _NO_CHANGE else self
        order = apply("min", self.order, other.order)
        return _Change(self.size_at(order) + other.size_at(order), order)

    def __mul__(self, other: _Change) -> _Change:
        if self is _NO_CHANGE or other is _NO_CHANGE:
            return _NO_CHANGE
        return _Change(self.size * other.size, self.order + other.order)

    def scaled(self, factor: Formula) -> _Change:
        if self is _NO_CHANGE:
            return self
        return _Change(factor * self.size, self.order + _FLAT * _is_zero(factor))

    def size_at(self, order: Formula) -> Formula:
        """The coefficient of a power of t that is not above this change's own."""
        return self.size * apply("step", order + _SAME_ORDER - self.order)

    @property
    def flat(self) -> Formula:
        return apply("step", self.order - _FLAT**0.5)


_NO_CHANGE = _Change(ZERO, number(_FLAT))


def differentiate_by_orders(
    roots: Sequence[Formula], name: str, side: Formula = ONE
) -> list[Formula]:
    """The same derivatives, from the leading power of each node's change.

    A value is not finite if the derivative is infinite, or hidden below terms that cancel.
    """
    limit: dict[Formula, Formula] = {}
    change: dict[Formula, _Change] = {}
    errors = _round_off(roots, name)
    for node in walk(roots):
        if name not in node.names:
            limit[node], change[node] = node, _NO_CHANGE
        elif node.op == "variable":
            limit[node], change[node] = node, _Change(side, ONE)
        else:
            limits, changes = [limit[a] for a in node.args], [change[a] for a in node.args]
            limit[node], change[node] = _leading_term(node, limits, changes, errors)
    return [
        side * c.size_at(ONE) + _require(apply("step", c.order + _SAME_ORDER - 1))
        for c in (change[root] for root in roots)
    ]


def _leading_term(
    node: Formula, limits: list[Formula], changes: list[_Change], errors: Mapping[Formula, Formula]
) -> tuple[Formula, _Change]:
    """An operation's one-sided limit and its change, from those of its operands."""
    op, a, b, da, db = node.op, limits[0], limits[-1], changes[0], changes[-1]
    f = apply(op, *limits)
    offset = _offset(node, limits, errors) if op in _KINKED else ZERO
    match op:
        case "sign" | "step":
            known = 1 - _is_zero(offset) * _is_zero(da.size) * (1 - da.flat)
            return apply(op, _first_sign(offset, da.size)), _Change(_require(known), number(_FLAT))
        case "abs":
            return f, _Change(_first_sign(offset, da.size) * da.size, da.order)
        case "min" | "max":
            lead = _first_sign(offset, (da + db.scaled(-ONE)).size)
            # If they tie even so, the change of lower order describes both.
            first = apply("step", _first_sign(lead if op == "max" else -lead, db.order - da.order))
            return f, _choose_change(first, da, db)
        case "sqrt":
            return f, _power(a, number(0.5), da, _NO_CHANGE)
        case "**":
            return f, _power(a, b, da, db)
    pairs = zip(_PARTIALS[op], changes, strict=True)
    moving = [(partial, c) for partial, c in pairs if c is not _NO_CHANGE]
    linear = sum((c.scaled(partial(f, *limits)) for partial, c in moving), _NO_CHANGE)
    # These two alone can have no slope, and still change.
    if op == "*":
        return f, linear + da * db
    return f, (linear + (da * da).scaled(-f / 2) if op == "cos" else linear)


def _power(a: Formula, b: Formula, da: _Change, db: _Change) -> _Change:
    at_zero = _is_zero(a)
    base = a + at_zero  # each branch must stay finite where the other one is chosen
    regular = (da.scaled(b) + da * db).scaled(base ** (b - 1))
    if db is not _NO_CHANGE:
        regular += db.scaled(base**b * apply("log", base))
    order = apply("min", da.order * b + _FLAT * _is_zero(b) * db.flat, _FLAT)
    return _choose_change(at_zero, _Change(_choose(at_zero, da.size, ONE) ** b, order), regular)


def _is_zero(a: Formula) -> Formula:
    return 1 - apply("abs", apply("sign", a))


def _first_sign(a: Formula, tie_break: Formula) -> Formula:
    """The sign of ``a``, or where that is zero the sign of ``tie_break``."""
    return apply("sign", a + _is_zero(a) * tie_break)


def _choose(indicator: Formula, yes: Formula, no: Formula) -> Formula:
    return indicator * yes + (1 - indicator) * no


def _choose_change(indicator: Formula, yes: _Change, no: _Change) -> _Change:
    return _Change(_choose(indicator, yes.size, no.size), _choose(indicator, yes.order, no.order))


def _require(indicator: Formula) -> Formula:
    """Zero where the indicator is 1, and infinite where it is 0."""
    return 1 / indicator - 1
