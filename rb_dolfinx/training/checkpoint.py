"""Checkpoints: an append-only journal of the greedy's records. See docs/file-format.md."""

from __future__ import annotations

import io
import itertools
import os
import struct
import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, NoReturn

from mpi4py import MPI

import numpy as np

from rb_dolfinx.core import archive
from rb_dolfinx.core.archive import PathLike
from rb_dolfinx.core.errors import FileError
from rb_dolfinx.fullorder.discretization import Record
from rb_dolfinx.online.parts import Step
from rb_dolfinx.runtime.parallel import together
from rb_dolfinx.training.fingerprint import difference, fingerprint
from rb_dolfinx.training.joint import JointReduction

FORMAT = "rb_dolfinx checkpoint"
VERSION = 2

_MAGIC = b"RBDOLFINX-CHECKPOINT\n"
_FRAME = struct.Struct("<QI")  # a record's length and CRC-32


class Journal:
    """A file of records, in an order of the unknowns that does not depend on the ranks.

    Raises:
        FileError: The file is no checkpoint, or that of another problem.
    """

    def __init__(self, path: PathLike, reduction: JointReduction) -> None:
        discretization = reduction.full.discretization
        self._path, self._comm, self._layouts = Path(path), discretization.comm, reduction.layouts()
        self._reduction = reduction
        problem = fingerprint(discretization, reduction.certificate.name, reduction.certified)
        with together(self._comm):
            if self._comm.rank == 0 and not (self._path.exists() and self._path.stat().st_size):
                with archive.replacing(path) as file:
                    file.write(_MAGIC)
                    _write_frame(file, {"format": FORMAT, "version": VERSION, **problem}, {})
        with together(self._comm), archive.reading(path, FORMAT), self._path.open("rb") as file:
            first = _read_frame(file) if file.read(len(_MAGIC)) == _MAGIC else None
            if first is None:
                raise ValueError("it does not begin as one")
            archive.check_format(path, first[0], FORMAT, VERSION)
            if found := difference(first[0], problem):
                self.refuse(found)
            self._end = file.tell()

    def refuse(self, difference: str = "another material or shape") -> NoReturn:
        """Raise the error for a file that belongs to another problem."""
        raise FileError(
            f"{self._path} is the checkpoint of a different problem ({difference}). It is left "
            "as it is: choose another path, or delete it."
        )

    def replay(self) -> Iterator[tuple[Step | None, bool, Record]]:
        """Each whole record in the file, after its step and whether that stalled.

        The first has no step. One that a kill cut short ends them.
        """
        for index in itertools.count():
            with together(self._comm), archive.reading(self._path, FORMAT):
                with self._path.open("rb") as file:
                    file.seek(self._end)
                    frame, end = _read_frame(file), file.tell()
                entry = frame and self._entry(*frame, first=not index)
            if not entry:
                return
            self._end = end
            yield entry

    def _entry(
        self, header: dict[str, Any], record: Record, first: bool
    ) -> tuple[Step | None, bool, Record]:
        if not all(np.isfinite(array).all() for array in record.values()):
            raise ValueError("a record is not finite")
        for name in record.keys() & self._layouts.keys():
            record[name] = self._layouts[name].own(record[name])
        step = None if first else Step(**header["step"])
        self._reduction.added_by(record, step.load if step else None)
        if step and step.mu.keys() != self._reduction.coefficient.ranges.keys():
            raise ValueError("a step does not fit the problem")
        return step, bool(step and header["stalled"]), record

    def append(self, header: Mapping[str, Any], record: Record) -> None:
        """Write a record after the last whole one, and wait until it is on disk."""
        arrays = {
            name: self._layouts[name].whole(array) if name in self._layouts else array
            for name, array in record.items()
        }
        with together(self._comm):
            if self._comm.rank == 0:
                with archive.writing(self._path), self._path.open("r+b") as file:
                    file.truncate(self._end)
                    file.seek(self._end)
                    _write_frame(file, header, arrays)
                    file.flush()
                    os.fsync(file.fileno())
                    self._end = file.tell()


def stored_discretization(comm: MPI.Comm, path: PathLike) -> str | None:
    """The name of the discretization whose vectors a checkpoint holds, if there is a checkpoint."""
    name = None
    # `Journal` reports whatever is wrong with the file.
    with suppress(FileError), archive.reading(path, FORMAT):
        if comm.rank == 0:
            with Path(path).open("rb") as file:
                first = _read_frame(file) if file.read(len(_MAGIC)) == _MAGIC else None
            name = first and first[0]["settings"].get("discretization", "mesh")
    return comm.bcast(name)


def _write_frame(file: IO[bytes], header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    buffer = io.BytesIO()
    archive.write_archive(buffer, header, arrays)
    payload = buffer.getbuffer()
    file.write(_FRAME.pack(len(payload), zlib.crc32(payload)))
    file.write(payload)


def _read_frame(file: IO[bytes]) -> tuple[dict[str, Any], Record] | None:
    """The next record, or None at the end of the file or at a last record that is torn."""
    prefix, size = file.read(_FRAME.size), os.fstat(file.fileno()).st_size
    if len(prefix) < _FRAME.size:
        return None
    length, checksum = _FRAME.unpack(prefix)
    if not 0 < length <= size - file.tell():
        return None
    payload = file.read(length)
    if zlib.crc32(payload) == checksum:
        return archive.read_archive(io.BytesIO(payload))
    if file.tell() < size:
        raise ValueError("a record before the last fails its checksum")
    return None
