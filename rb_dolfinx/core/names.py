"""The names that formulas reserve, and the spelling under which Python reads a name."""

from __future__ import annotations

import unicodedata

COORDINATES = ("y0", "y1", "y2")
FUNCTION_NAMES = (
    *("sqrt", "exp", "log", "sin", "cos", "tan", "atan", "tanh"),
    *("abs", "sign", "step", "min", "max"),
)
RESERVED_NAMES = frozenset({"pi", *COORDINATES, *FUNCTION_NAMES})


def normal_name(name: str) -> str:
    """A name as Python reads it, in formulas and keywords: the micro sign becomes a Greek mu."""
    return unicodedata.normalize("NFKC", name)
