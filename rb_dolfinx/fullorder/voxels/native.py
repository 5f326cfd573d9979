"""The C files of a package, specialized by a few definitions, as functions of arrays."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable, Mapping, Sequence
from importlib import resources
from typing import Any

from mpi4py import MPI

import numpy as np

from rb_dolfinx.core.compiler import compiled_library, vector_lanes
from rb_dolfinx.runtime.parallel import together

_PRELUDE = """#include <stdint.h>
#include <string.h>
typedef double Vector __attribute__((vector_size(8 * LANES), aligned(8)));
#define UNROLLED _Pragma("GCC unroll 16")
"""


@functools.cache
def _library(
    package: str, files: tuple[str, ...], definitions: tuple[tuple[str, object], ...]
) -> ctypes.CDLL:
    header = "".join(f"#define {name} {value}\n" for name, value in definitions)
    texts = [(resources.files(package) / file).read_text("utf-8") for file in files]
    return compiled_library("".join([header, _PRELUDE, *texts]))


def native(
    comm: MPI.Comm,
    package: str,
    files: Sequence[str],
    name: str,
    definitions: Mapping[str, object],
) -> Callable[..., float]:
    """A C function of contiguous arrays, null pointers, doubles and longs. Collective.

    The ``files`` of the ``package`` are compiled as one, in their order.
    """
    with together(comm):
        defined = ("LANES", vector_lanes()), *definitions.items()
        function = _library(package, tuple(files), defined)[name]
    function.restype = ctypes.c_double
    return lambda *arguments: function(*map(_converted, arguments))


class Structure:
    """A C struct of longs and of pointers to arrays, which it keeps alive."""

    def __init__(self, members: Sequence[int | np.ndarray]) -> None:
        self._members = members
        self.words = np.array([_converted(member).value for member in members], np.int64)


def aligned_zeros(length: int, dtype: Any = np.float64) -> np.ndarray:
    """Zeros that begin on a cache line."""
    size = length * np.dtype(dtype).itemsize
    space = np.zeros(size + 64, np.uint8)
    return space[-space.ctypes.data % 64 :][:size].view(dtype)


def _converted(argument: Any) -> Any:
    if isinstance(argument, np.ndarray):
        assert argument.flags.c_contiguous
        return ctypes.c_void_p(argument.ctypes.data)
    if argument is None:
        return ctypes.c_void_p()
    return ctypes.c_double(argument) if isinstance(argument, float) else ctypes.c_long(argument)
