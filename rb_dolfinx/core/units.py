"""The refusal of quantities with units, which NumPy would strip without a word."""

from inspect import getattr_static
from typing import Any

import numpy as np

from rb_dolfinx.core.errors import InputError

_PLAIN = frozenset({float, int, str, np.float64})
_DIMENSIONLESS = ("", "dimensionless")
# NumPy makes no deeper array, and a list may hold itself.
_MAX_NESTING = 64


def refuse_units(value: Any, what: str) -> None:
    """Refuse a quantity of pint, astropy or unyt, and nested lists that hold one."""
    if unit := _unit_in(value, _MAX_NESTING):
        raise InputError(
            f"{what} has units ({unit}), which would be lost. Give plain numbers, all in one "
            "consistent system of units."
        )


def _unit_in(value: Any, depth: int) -> str:
    if type(value) in _PLAIN or (type(value) is np.ndarray and value.dtype.kind != "O"):
        return ""
    if type(value) is np.ndarray:
        value = value.ravel().tolist()
    if isinstance(value, list | tuple):
        if not depth or _PLAIN.issuperset(map(type, value)):
            return ""
        return next(filter(None, (_unit_in(item, depth - 1) for item in value)), "")
    for holder in (value, getattr(value, "dtype", None)):  # a column's dtype may hold its unit
        for name in ("unit", "units"):
            # A static look-up passes over labels and metadata that only pose as attributes.
            unit = None if getattr_static(holder, name, None) is None else getattr(holder, name)
            if unit is not None and str(unit) not in _DIMENSIONLESS:
                return str(unit)
    return ""
