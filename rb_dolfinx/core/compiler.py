"""C source to a loaded library, through a cache that is safe against kills and other processes."""

from __future__ import annotations

import ctypes
import functools
import hashlib
import os
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from contextlib import suppress
from pathlib import Path

from rb_dolfinx.core.errors import SetupError

# No fast-math: the brackets' allowances assume IEEE arithmetic.
_FLAGS = ("-O2", "-std=gnu11", "-fPIC", "-shared", "-fno-math-errno", "-ffp-contract=fast")
_NATIVE = (
    ("-march=native", "-mprefer-vector-width=512"),
    ("-march=native",),
    ("-mcpu=native",),
    (),
)


@functools.lru_cache(maxsize=64)
def compiled_library(source: str) -> ctypes.CDLL:
    """The library built from some source for this processor.

    Raises:
        SetupError: There is no working C compiler.
    """
    command, target = _toolchain(os.environ.get("CC", ""))
    name = hashlib.sha256("\0".join([*command, target, source]).encode()).hexdigest()[:32] + ".so"
    with suppress(OSError, RuntimeError):  # no home, or one that is read-only or runs no programs
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        return _load(cache.absolute() / "rb_dolfinx" / name, command, source)
    try:
        with tempfile.TemporaryDirectory(prefix="rb_dolfinx-") as folder:
            return _load(Path(folder, name), command, source)
    except OSError as error:
        raise SetupError(
            f"Cannot keep compiled code ({error}). Set XDG_CACHE_HOME to a folder you can write to."
        ) from error


def vector_lanes() -> int:
    """How many doubles this processor's widest vectors hold."""
    target = _toolchain(os.environ.get("CC", ""))[1]
    return 8 if "__AVX512F__" in target else 4 if "__AVX__" in target else 2


def _load(path: Path, command: tuple[str, ...], source: str) -> ctypes.CDLL:
    """A library gets its name only once it is whole and on disk."""
    with suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[:-32]).digest() == content[-32:]:  # loading a torn one crashes
            return ctypes.CDLL(str(path))
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder, path.name)
        run = _run([*command, "-x", "c", "-", "-o", str(draft), "-lm"], source)
        if run.returncode:
            if "No space left" in run.stderr or "quota" in run.stderr:
                raise OSError(run.stderr)
            raise SetupError(f"The C compiler {command[0]} failed: {run.stderr[-2000:]}")
        with draft.open("r+b") as file:
            file.write(hashlib.sha256(file.read()).digest())
        draft.replace(path)
    return ctypes.CDLL(str(path))


@functools.cache
def _toolchain(chosen: str) -> tuple[tuple[str, ...], str]:
    """The command, and its predefined macros, which name its version and the CPU's features."""
    known = [chosen] if chosen else [sysconfig.get_config_var("CC") or "cc", "cc", "gcc", "clang"]
    for compiler in map(_words, known):
        for native in _NATIVE if compiler and shutil.which(compiler[0]) else ():
            run = _run([*compiler, *native, "-dM", "-E", "-x", "c", "-"], "")
            if not run.returncode:
                return (*compiler, *_FLAGS, *native), "".join(sorted(run.stdout.splitlines(True)))
    raise SetupError(
        f"This needs a C compiler, and `{known[0]}` was not found or does not work. Install one "
        "(`apt install gcc libc6-dev`, `conda install c-compiler`), or name yours in CC."
    )


def _words(command: str) -> list[str]:
    """A command's words; none if its quotes do not close."""
    try:
        return shlex.split(command)
    except ValueError:
        return []


def _run(command: list[str], text: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, input=text, capture_output=True, text=True, errors="replace")
