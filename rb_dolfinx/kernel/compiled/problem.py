"""The reduced problem on the compiled kernel, and the choice between the two kernels."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import SetupError
from rb_dolfinx.core.parameters import Batch, Ranges
from rb_dolfinx.kernel.compiled.library import LoadedTask, library
from rb_dolfinx.kernel.compiled.tables import Task
from rb_dolfinx.kernel.compiled.tasks import Tasks, has_tables
from rb_dolfinx.kernel.reduced import ReducedProblem

# Seconds that the compiled kernel saves at each point, and for each entry of the terms there.
_SAVED = 2e-7, 1e-10
# Seconds to pack the tables, for each entry of the terms.
_PACKING = 2e-8
# One library serves all models, so it is compiled once for a machine, in about a second. Each use
# is charged a fixed share, lest the choice, and so the last digits, depend on what is cached.
_COMPILING = 0.01
# Beyond this size, LAPACK's blocked elimination of a non-symmetric matrix is the faster one.
_MAX_GENERAL_SIZE = 100


@dataclass(frozen=True)
class CompiledProblem(ReducedProblem):
    """A reduced problem that computes in C. What C refuses, NumPy does again, to say why.

    Attributes:
        threads: How many threads share the points of a batch.
    """

    threads: int = 1

    def tensor(self, batch: Batch) -> Array:
        found = self._run(batch, "tensor", lambda tasks: tasks.tensor)
        return super().tensor(batch) if found is None else found[0]

    def bracket(self, batch: Batch) -> tuple[Array, Array]:
        found = self._run(batch, "bracket", lambda tasks: tasks.bracket)
        return super().bracket(batch) if found is None else (found[0], found[1])

    def load_bracket(self, batch: Batch) -> tuple[Array, Array]:
        found = self._run(batch, "load bracket", lambda tasks: tasks.load_bracket)
        return super().load_bracket(batch) if found is None else (found[0], found[1])

    def gradient(self, batch: Batch) -> Array:
        for by_orders in (False, True):
            pack = functools.partial(
                Tasks.gradient, upper_ends=batch.upper_ends, by_orders=by_orders
            )
            found = self._run(batch, (by_orders, *batch.upper_ends.items()), pack)
            if found is not None:
                return np.moveaxis(found, 0, -3)
        return super().gradient(batch)

    def checking(self, ranges: Ranges, *, bounds: bool) -> LoadedTask:
        """The task of the tensor or the bracket, for points that are yet to be checked."""
        tasks = self._tasks(tuple(ranges))
        task = tasks.bracket if bounds else tasks.tensor
        return LoadedTask(replace(task, limits=ranges.limits()))

    def _run(self, batch: Batch, kind: Hashable, pack: Callable[[Tasks], Task]) -> Array | None:
        names = tuple(batch.values)
        if (names, kind) not in self._loaded:
            self._loaded[names, kind] = LoadedTask(pack(self._tasks(names)))
        return self._loaded[names, kind].at_batch(batch, self.threads)

    def _tasks(self, names: Sequence[str]) -> Tasks:
        if names not in self._packed:
            # A plain twin, since a cycle would keep the tables of every greedy step alive.
            self._packed[names] = Tasks(ReducedProblem(**_definition(self)), names)
        return self._packed[names]

    @cached_property
    def _packed(self) -> dict[Sequence[str], Tasks]:
        return {}

    @cached_property
    def _loaded(self) -> dict[Hashable, LoadedTask]:
        return {}


def compiled(reduced: ReducedProblem, threads: int = 1) -> CompiledProblem:
    """The same problem on the compiled kernel.

    Raises:
        SetupError: There is no working C compiler.
    """
    library(vectors=True)
    return CompiledProblem(**_definition(reduced), threads=threads)


def fastest(reduced: ReducedProblem, points: int) -> ReducedProblem:
    """The problem on the kernel that is faster for so many points; NumPy's without a compiler."""
    primal = reduced.primal
    entries = primal.terms.size + sum(array.size for array in reduced.bound.arrays())
    saved = points * (_SAVED[0] + _SAVED[1] * (entries + primal.order**3 / 3))
    pays = saved > _COMPILING + _PACKING * entries
    suits = has_tables(reduced) and (primal.symmetric or primal.size <= _MAX_GENERAL_SIZE)
    if type(reduced) is ReducedProblem and pays and suits and _compiles(os.environ.get("CC")):
        return compiled(reduced)
    return reduced


@functools.cache
def _compiles(compiler: str | None) -> bool:
    """Whether the library builds. The compiler that is named is tried only once."""
    try:
        library(vectors=True)
    except SetupError:
        return False
    return True


def _definition(reduced: ReducedProblem) -> dict:
    return {field.name: getattr(reduced, field.name) for field in fields(ReducedProblem)}
