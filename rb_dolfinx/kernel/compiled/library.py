"""Running a task in the compiled library."""

from __future__ import annotations

import ctypes
import functools
import struct
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields
from typing import Any

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.compiler import compiled_library, vector_lanes
from rb_dolfinx.core.parameters import Batch
from rb_dolfinx.kernel.compiled.source import filled, kernel_source
from rb_dolfinx.kernel.compiled.tables import Record, Task

# Multiplications in one call, about a millisecond: threads share them out, and Ctrl-C is heard.
_WORK_OF_A_CALL = 2e7


def library(*, vectors: bool) -> ctypes.CDLL:
    """The kernel with vectors across the points, or the one for a single point.

    Raises:
        SetupError: There is no working C compiler.
    """
    lanes = vector_lanes()  # also for a single point: it tells whether there is a compiler
    return compiled_library(_source(lanes if vectors else 1))


class LoadedTask:
    """A task in the library's memory layout. Several threads may run it at once."""

    def __init__(self, task: Task) -> None:
        self._task, self._kept = task, list[object]()
        self._address = ctypes.c_void_p(self._address_of(task))
        sums = [part.matrix for part in (task.primal, task.dual, task.residual) if part]
        work = sum(s.coefficient.size for s in sums) + task.primal.rows**3 / 6 + 500
        self._span = 8 * int(_WORK_OF_A_CALL / work / 8 + 1)
        self._pack_point = struct.Struct(f"{task.parameters}d").pack
        self._point_shape = (3, task.loads, task.loads)
        self._point_buffer = ctypes.c_double * (3 * task.loads**2)

    def at_batch(self, batch: Batch, threads: int) -> Array | None:
        """The results, of shape ``(results, *points, loads, loads)``; None if any is refused."""
        task, count = self._task, batch.count
        results = np.empty((task.results, *batch.shape, task.loads, task.loads))
        columns = [np.require(value, np.float64, "A") for value in batch.values.values()]
        values = (ctypes.c_void_p * len(columns))(*(c.ctypes.data for c in columns))
        steps = (ctypes.c_ssize_t * len(columns))(*(sum(c.strides) // 8 for c in columns))
        run_span = (self._vectors if count > 1 else self._scalars).run_span
        target = ctypes.c_void_p(results.ctypes.data)

        def run(start: int) -> int:
            span = map(ctypes.c_ssize_t, (start, min(start + self._span, count), count))
            return run_span(self._address, values, steps, *span, target)

        return results if _all_succeed(run, range(0, count, self._span), threads) else None

    def at_point(self, values: Sequence[float]) -> Array | None:
        """The tensor, then a bracket's gap and entrywise bound; None if the point is refused."""
        results = self._point_buffer()
        if self._run_point(self._address, self._pack_point(*values), results):
            return np.ndarray(self._point_shape, float, results)
        return None

    @functools.cached_property
    def _run_point(self) -> Any:
        return self._scalars.run_point

    @functools.cached_property
    def _scalars(self) -> ctypes.CDLL:
        return library(vectors=False)

    @functools.cached_property
    def _vectors(self) -> ctypes.CDLL:
        return library(vectors=True)

    def _address_of(self, value: Record | np.ndarray | None) -> int | None:
        if value is None:
            return None
        if isinstance(value, np.ndarray):
            array = np.ascontiguousarray(value, np.double if value.dtype.kind == "f" else np.intc)
            self._kept.append(array)
            return array.ctypes.data
        items = vars(value).values()
        members = [v if isinstance(v, int | float) else self._address_of(v) for v in items]
        kind: type = type(value)
        record = _structure(kind)(*members)
        self._kept.append(record)
        return ctypes.addressof(record)


def _all_succeed(run: Callable[[int], int], items: range, threads: int) -> bool:
    """Run the items until one fails. This thread and its helpers each take the next that waits."""
    waiting, helpers = iter(items), min(threads, len(items)) - 1
    if helpers < 1:
        return all(map(run, waiting))

    def work() -> bool:
        try:
            return all(map(run, waiting))
        finally:
            deque(waiting, maxlen=0)  # after a refusal or Ctrl-C, nothing is left for the others

    with ThreadPoolExecutor(helpers) as pool:  # a pool that is kept would not survive a fork
        others = [pool.submit(work) for _ in range(helpers)]
        return work() and all(other.result() for other in others)


@functools.cache
def _structure(record: type[Record]) -> type[ctypes.Structure]:
    numbers: dict[object, Any] = {"int": ctypes.c_int, "float": ctypes.c_double}
    members = [(field.name, numbers.get(field.type, ctypes.c_void_p)) for field in fields(record)]
    return type(record.__name__, (ctypes.Structure,), {"_fields_": members})


@functools.cache
def _source(lanes: int) -> str:
    return kernel_source(lanes) + filled(__package__, "library.c")
