"""Compiling UFL. Every form and expression of the package goes through here.

FFCx marks a compilation as under way in its cache, and a run that dies leaves that mark to block
all later ones. So each object gets a folder of its own, which is built aside and then renamed:
whatever has its final name is whole, and no job ever waits for another.
"""

from __future__ import annotations

import functools
import logging
import shutil
import sys
import sysconfig
import tempfile
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import cffi
import dolfinx
import ffcx
import ffcx.naming
import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import SetupError
from rb_dolfinx.runtime import compat
from rb_dolfinx.runtime.parallel import together

# A folder may be read-only, full, or on a file system that runs no programs.
_UNUSABLE = (OSError, ImportError, cffi.VerificationError)
_ABANDONED_SECONDS = 24 * 3600


def form(comm: MPI.Comm, forms: Any) -> Any:
    """A DOLFINx form, or a list of them. Collective."""
    if isinstance(forms, list | tuple):
        return [form(comm, each) for each in forms]
    options = _compiled(comm, forms, np.float64)
    return dolfinx.fem.form(forms, dtype=np.float64, jit_options=options)


def compile_form(comm: MPI.Comm, ufl_form: Any) -> Any:
    """A compiled form that has no data yet. Collective."""
    options = _compiled(comm, ufl_form, np.float64)
    return dolfinx.fem.compile_form(MPI.COMM_SELF, ufl_form, {"scalar_type": np.float64}, options)


def expression(comm: MPI.Comm, source: Any, reference: Array) -> compat.Expression:
    """An expression at the same reference points of every cell. Collective."""
    scalar = np.dtype(getattr(source, "dtype", np.float64)).type
    # FFCx tells sets of points apart by their repr, which must therefore leave nothing out.
    with np.printoptions(floatmode="unique", threshold=sys.maxsize, formatter=None, legacy=False):
        options = _compiled(comm, (source, reference), scalar)
        return compat.Expression(
            source, reference, comm=MPI.COMM_SELF, jit_options=options, dtype=scalar
        )


def _compiled(comm: MPI.Comm, source: Any, scalar: type) -> dict[str, Path]:
    """The JIT options under which DOLFINx finds ``source`` ready on this rank."""
    # Rank 0 goes first. The others compile only if they cannot see its cache.
    for my_turn in (comm.rank == 0, comm.rank != 0):
        with together(comm):
            if my_turn:
                entry = _entry(source, scalar)
    return {"cache_dir": entry}


def _entry(source: Any, scalar: type) -> Path:
    """The folder with the compiled ``source``, in DOLFINx's cache or else in a private one."""
    try:
        options, ffcx_options = dolfinx.jit.get_options(), ffcx.get_options({"scalar_type": scalar})
    except (OSError, RuntimeError) as error:
        raise SetupError(
            f"DOLFINx cannot look for its settings ({error}). Set HOME to a folder you can read."
        ) from error
    shared = options.pop("cache_dir").absolute() / "rb_dolfinx"
    build = options, ffcx_options, sysconfig.get_config_vars("CFLAGS", "SOABI")
    name = ffcx.naming.compute_signature([source], repr(build))
    with suppress(*_UNUSABLE):
        return _provide(shared / name, source, scalar)
    try:
        return _provide(Path(_private_cache().name, name), source, scalar)
    except _UNUSABLE as error:
        raise SetupError(
            f"Cannot compile a form in {shared}, nor in a temporary folder ({error}). Check the C "
            "compiler, and set XDG_CACHE_HOME to a folder that you can write to."
        ) from error


def _provide(entry: Path, source: Any, scalar: type) -> Path:
    if entry.exists():
        if _is_whole(entry):
            return entry
        shutil.rmtree(entry)  # clusters purge old files one by one
    draft = entry.parent / "drafts" / uuid.uuid4().hex
    draft.mkdir(parents=True)
    _remove_abandoned(draft.parent)
    handlers = logging.root.handlers
    try:
        dolfinx.jit.ffcx_jit(MPI.COMM_SELF, source, {"scalar_type": scalar}, {"cache_dir": draft})
        draft.rename(entry)
    except OSError:
        if not _is_whole(entry):  # otherwise another job was faster
            raise
    finally:
        logging.root.handlers = handlers  # FFCx puts them back only if it succeeds
        shutil.rmtree(draft, ignore_errors=True)
    return entry


def _is_whole(entry: Path) -> bool:
    """Whether FFCx's source and mark are there, and a library that a power cut has not emptied."""
    sizes = {file.suffix: file.stat().st_size for file in entry.glob("*")}
    return ".c" in sizes and ".cached" in sizes and sizes.get(".so", 0) > 0


def _remove_abandoned(drafts: Path) -> None:
    for draft in drafts.iterdir():
        with suppress(OSError):
            if time.time() - draft.stat().st_mtime > _ABANDONED_SECONDS:
                shutil.rmtree(draft)


@functools.cache
def _private_cache() -> tempfile.TemporaryDirectory[str]:
    """A folder that lasts as long as this process."""
    return tempfile.TemporaryDirectory(prefix="rb_dolfinx-", ignore_cleanup_errors=True)
