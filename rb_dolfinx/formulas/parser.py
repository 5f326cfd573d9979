"""From text to a formula, against a whitelist. Nothing in the text is ever executed."""

import ast
import math
from collections.abc import Iterable, Mapping
from numbers import Real

from rb_dolfinx.core.errors import InputError
from rb_dolfinx.core.names import normal_name
from rb_dolfinx.core.units import refuse_units
from rb_dolfinx.formulas.formula import FUNCTIONS, Formula, apply, fold, number, variable

MAX_LENGTH = 2000
MAX_DEPTH = 100

_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}


def scope_of(names: Iterable[str]) -> dict[str, Formula]:
    """The scope in which each name stands for the variable of that name."""
    return {name: variable(name) for name in names}


def parse(source: object, scope: Mapping[str, Formula]) -> Formula:
    """Read a number or the text of a formula.

    Args:
        source: A real number, text such as ``"E / (2 * (1 + nu))"``, or a formula.
        scope: What each permitted name stands for.

    Raises:
        InputError: The text is outside the whitelist, too long or too deeply nested, or the
            number has units.
    """
    if isinstance(source, Formula):
        return source
    refuse_units(source, "A value")
    if isinstance(source, Real) and not isinstance(source, bool):
        return number(float(source))
    if not isinstance(source, str):
        raise InputError(f"Expected a number or the text of a formula, not {source!r}.")
    if len(source) > MAX_LENGTH:
        raise InputError(f"A formula has length {len(source)}; the limit is {MAX_LENGTH}.")
    try:
        return _convert(ast.parse(" ".join(source.split()), mode="eval").body, scope, 1)
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError) as error:
        reason = error.msg if isinstance(error, SyntaxError) else error
        raise InputError(f"Cannot read the formula {source!r}: {reason}") from None


def _convert(node: ast.expr, scope: Mapping[str, Formula], depth: int) -> Formula:
    if depth > MAX_DEPTH:
        raise InputError(f"its depth is past the limit of {MAX_DEPTH} nested operations.")

    def below(child: ast.expr) -> Formula:
        return _convert(child, scope, depth + 1)

    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            return number(float(value))
        case ast.Name(id="pi"):
            return number(math.pi)
        case ast.Name(id=name) if name in scope:
            return scope[name]
        case ast.Name(id=name):
            for spelling, formula in scope.items():
                if normal_name(spelling) == name:
                    return formula
            raise InputError(
                f"unknown name {name!r}; the known names are {list(scope)}. Declare parameters "
                "with parameters={name: (low, high)}."
            )
        case ast.UnaryOp(op=ast.UAdd(), operand=operand):
            return below(operand)
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -below(operand)
        case ast.BinOp(op=ast.BitXor()):
            raise InputError("write powers with **, not ^.")
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return apply(_OPERATORS[type(op)], below(left), below(right))
        case ast.Call(func=ast.Name(id="min" | "max" as name), args=[_, _, *_], keywords=[]):
            return fold(name, map(below, node.args))
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if (
            name in FUNCTIONS and name not in ("min", "max")
        ):
            return apply(name, below(argument))
    raise InputError(
        f"{ast.unparse(node)!r} is not allowed. A formula may use numbers, parameter names, pi, "
        f"+ - * / **, and the functions {', '.join(FUNCTIONS)}."
    )
