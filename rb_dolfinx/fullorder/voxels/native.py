"""The C files of this package, specialized by a few definitions, as functions of arrays."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable, Mapping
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
def _library(file: str, definitions: tuple[tuple[str, object], ...]) -> ctypes.CDLL:
    header = "".join(f"#define {name} {value}\n" for name, value in definitions)
    return compiled_library(header + _PRELUDE + (resources.files(__package__) / file).read_text())


def native(
    comm: MPI.Comm, file: str, name: str, definitions: Mapping[str, object]
) -> Callable[..., float]:
    """A C function of contiguous arrays, null pointers, doubles and longs. Collective."""
    with together(comm):
        function = _library(file, (("LANES", vector_lanes()), *definitions.items()))[name]
    function.restype = ctypes.c_double
    return lambda *arguments: function(*map(_converted, arguments))


def _converted(argument: Any) -> Any:
    if isinstance(argument, np.ndarray):
        assert argument.flags.c_contiguous
        return ctypes.c_void_p(argument.ctypes.data)
    if argument is None:
        return ctypes.c_void_p()
    return ctypes.c_double(argument) if isinstance(argument, float) else ctypes.c_long(argument)
