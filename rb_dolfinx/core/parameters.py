"""Parameter ranges, and the checking of values against them."""

from __future__ import annotations

import keyword
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rb_dolfinx.core.errors import InputError
from rb_dolfinx.core.names import RESERVED_NAMES, normal_name
from rb_dolfinx.core.units import refuse_units

# How far a value may pass an end of its range, as a share of that end.
_ROUND_OFF = 1e-12
# An end of zero has no scale. What reaches it by cancellation errs with the size of the other end.
_CANCELLATION = 1e-14


@dataclass(frozen=True)
class Batch:
    """Checked parameter values: for each name a NumPy scalar, or a flat array of ``count``.

    Attributes:
        upper_ends: Where the ranges end, and a derivative must look to the left.
    """

    values: dict[str, Any]
    shape: tuple[int, ...]
    upper_ends: Mapping[str, float] = field(default_factory=dict)

    @property
    def count(self) -> int:
        """The number of points."""
        return math.prod(self.shape)

    def take(self, index: Any) -> dict[str, Any]:
        """The values at a flat index, slice or index array."""
        return {name: v[index] if v.ndim else v for name, v in self.values.items()}

    def detached(self) -> Batch:
        """A copy that stays as it is when the caller's arrays change."""
        return replace(self, values={name: v.copy() for name, v in self.values.items()})

    def point(self, index: int) -> dict[str, float]:
        """One point as plain numbers."""
        return {name: float(value) for name, value in self.take(index).items()}

    def chunks(self, size: int) -> Iterator[tuple[slice, dict[str, Any]]]:
        """The points in runs of nearly equal length, none longer than ``size``."""
        count = self.count
        runs = -(-count // size)
        for run in range(runs):
            span = slice(run * count // runs, (run + 1) * count // runs)
            yield span, self.take(span)


class Ranges(Mapping[str, tuple[float, float]]):
    """A read-only mapping from each parameter's name to ``(low, high)``."""

    def __init__(self, ranges: Mapping[str, Any] | None) -> None:
        if ranges is not None and not isinstance(ranges, Mapping):
            raise InputError(f"parameters must map each name to (low, high), not be {ranges!r}.")
        self._ranges = {name: _checked_range(name, ends) for name, ends in (ranges or {}).items()}
        self._upper_ends = {name: high for name, (_, high) in self._ranges.items()}
        self._spellings: dict[str, str] = {}
        for name in self._ranges:
            if (twin := self._spellings.setdefault(normal_name(name), name)) != name:
                raise InputError(
                    f"The parameters {twin!a} and {name!a} are the same name in a formula. "
                    "Rename one of them."
                )

    def __getitem__(self, name: str) -> tuple[float, float]:
        return self._ranges[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._ranges)

    def __len__(self) -> int:
        return len(self._ranges)

    def __repr__(self) -> str:
        return repr(self._ranges)

    def __str__(self) -> str:
        return ", ".join(f"{n} in [{low:g}, {high:g}]" for n, (low, high) in self.items()) or "none"

    def check_names(self, mu: Any) -> Mapping[str, Any]:
        """The values of a mapping or a table by parameter; refuses unknown and missing names."""
        if isinstance(mu, Mapping) and mu.keys() == self._ranges.keys():
            return mu
        keys = [] if mu is None else _keys(mu)
        if keys is None:
            raise InputError(
                f"Give the parameters as a mapping or a table with the keys {list(self)}."
            )
        names = [self._spellings.get(normal_name(k), k) if isinstance(k, str) else k for k in keys]
        faults = [f"unknown parameter {name!r}" for name in names if name not in self]
        faults += [f"missing parameter {name!r}" for name in self if name not in names]
        faults += [f"repeated parameter {name!r}" for name in self if names.count(name) > 1]
        if faults:
            raise InputError(
                f"The values do not fit: {', '.join(faults)}. The parameters are {self}."
            )
        return {name: mu[key] for name, key in zip(names, keys, strict=True)}

    def check(self, mu: Any) -> Batch:
        """Broadcast values, refusing any that is not a number within its range."""
        mu = self.check_names(mu)
        arrays = {name: real_array(mu[name], f"Parameter {name!r}") for name in self}
        shapes = {array.shape for array in arrays.values()}
        try:
            shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
        except ValueError:
            found = {name: array.shape for name, array in arrays.items()}
            raise InputError(f"The parameters' shapes do not broadcast: {found}.") from None
        values = {}
        for name, array in arrays.items():
            array = self._within_range(name, array)
            values[name] = array.flat[0] if array.size == 1 else _flat(array, shape)
        return Batch(values, shape, self._upper_ends)

    def check_point(self, mu: Any) -> dict[str, Any]:
        """Like `check`, for exactly one point."""
        batch = self.check(mu)
        if batch.count != 1:
            raise InputError(f"Give one value for each parameter here, not {batch.count}.")
        return batch.values

    def limits(self) -> np.ndarray:
        """For each parameter: the least value that is accepted, its range, and the greatest."""
        return np.reshape([_with_margins(*ends) for ends in self.values()], (-1, 4))

    def _within_range(self, name: str, array: np.ndarray) -> np.ndarray:
        low, high = self._ranges[name]
        if array.size == 0:
            return array
        least, most = (array.item(),) * 2 if array.size == 1 else (array.min(), array.max())
        if low <= least and most <= high:
            return array
        floor, *_, ceiling = _with_margins(low, high)
        bad, fault = np.isnan(array), "NaN"
        if not bad.any():
            bad, fault = (array < floor) | (array > ceiling), f"outside its range [{low}, {high}]"
        if not bad.any():
            return np.asarray(np.clip(array, low, high))
        first = tuple(int(i) for i in np.unravel_index(bad.argmax(), bad.shape)) or (0,)
        raise InputError(
            f"Parameter {name!r} is {fault} at {bad.sum()} of {bad.size} points; the first is "
            f"{array[bad][0]} at index {first[0] if len(first) == 1 else first}."
        )


def has_named_values(source: Any) -> bool:
    """Whether something holds values by name: a mapping, a table or a structured array."""
    return _keys(source) is not None


def real_array(value: Any, what: str) -> np.ndarray:
    """A float array, or an error that names ``what``."""
    if type(value) is float:
        return np.asarray(value)
    refuse_units(value, what)
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "fiu" or np.ma.is_masked(value):
        raise InputError(f"{what} must be a real number or an array of them.")
    return array.astype(np.float64, copy=False)


def require_whole(name: str, value: Any, least: int) -> None:
    """Refuse an argument that is not a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")


def describe_point(point: Mapping[str, Any]) -> str:
    """Parameter values for a message."""
    return ", ".join(f"{name}={float(value):.6g}" for name, value in point.items())


def _with_margins(low: float, high: float) -> tuple[float, float, float, float]:
    floor = low - (_ROUND_OFF * abs(low) or _CANCELLATION * abs(high))
    ceiling = high + (_ROUND_OFF * abs(high) or _CANCELLATION * abs(low))
    return floor, low, high, ceiling


def _keys(source: Any) -> list[Any] | None:
    """The keys of a mapping, a DataFrame or a Series, or the fields of a structured array."""
    if callable(getattr(source, "keys", None)):
        return list(source.keys())
    fields = getattr(getattr(source, "dtype", None), "names", None)
    return None if fields is None else list(fields)


def _flat(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(array, shape).reshape(-1)


def _checked_range(name: Any, ends: Any) -> tuple[float, float]:
    read = normal_name(name) if isinstance(name, str) and name.isidentifier() else ""
    if not read or read.startswith("_") or keyword.iskeyword(read) or read in RESERVED_NAMES:
        raise InputError(
            f"{name!r} cannot name a parameter. Use an identifier with no leading underscore, "
            f"other than a Python keyword or {', '.join(sorted(RESERVED_NAMES))}."
        )
    pair = real_array(ends, f"The range of {name!r}")
    if pair.shape != (2,) or not np.isfinite(pair).all() or pair[0] > pair[1]:
        raise InputError(
            f"The range of {name!r} must be finite (low, high), ascending, not {ends!r}."
        )
    return float(pair[0]), float(pair[1])
