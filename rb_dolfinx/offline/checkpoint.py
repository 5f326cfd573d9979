"""Checkpoints: an append-only journal of the greedy's records. See docs/file-format.md."""

from __future__ import annotations

import io
import itertools
import os
import struct
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any, NoReturn

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc

from rb_dolfinx.cell.builder import original_cells
from rb_dolfinx.offline.fingerprint import difference, fingerprint
from rb_dolfinx.offline.workspace import NODAL, Record, Workspace
from rb_dolfinx.online import archive
from rb_dolfinx.online.archive import PathLike
from rb_dolfinx.online.errors import FileError
from rb_dolfinx.online.model_file import Step
from rb_dolfinx.runtime.parallel import gathered, joined, together

FORMAT = "rb_dolfinx checkpoint"
VERSION = 2

_MAGIC = b"RBDOLFINX-CHECKPOINT\n"
_FRAME = struct.Struct("<QI")  # a record's length and CRC-32


class Journal:
    """A file of records, in an order of the unknowns that does not depend on the ranks.

    Raises:
        FileError: The file is no checkpoint, or that of another problem.
    """

    def __init__(self, path: PathLike, workspace: Workspace, settings: Mapping[str, Any]) -> None:
        coefficient = workspace.coefficient
        self._path, self._comm = Path(path), coefficient.domain.comm
        cells = original_cells(coefficient.domain.mesh)
        nodes = _Layout(self._comm, _node_keys(workspace, cells), coefficient.kinematics.components)
        block = len(coefficient.quadrature.reference) * coefficient.width
        self._layouts = dict.fromkeys(NODAL, nodes)
        self._layouts["fluxes"] = _Layout(self._comm, cells[coefficient.quadrature.cells], block)

        problem = fingerprint(coefficient, settings)
        self._names, self._loads = set(coefficient.ranges), coefficient.kinematics.loads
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
        if first:
            if len(record["reference"]) != self._loads:
                raise ValueError("it has the wrong number of loads")
            return None, False, record
        step = Step(**header["step"])
        if "correctors" not in record or step.mu.keys() != self._names or step.load >= self._loads:
            raise ValueError("a step does not fit the problem")
        return step, bool(header["stalled"]), record

    def append(self, header: Mapping[str, Any], record: Record) -> None:
        """Write a record after the last whole one, and wait until it is on disk."""
        arrays = {
            name: self._layouts[name].gathered(array) if name in self._layouts else array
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


class _Layout:
    """Where this rank's entries stand when all ranks' blocks are sorted by key."""

    def __init__(self, comm: MPI.Comm, keys: np.ndarray, block: int) -> None:
        self._comm, self._block = comm, block
        known = np.sort(joined(comm, keys))
        self._count, self._own = len(known), np.searchsorted(known, keys)
        self._arrivals = gathered(comm, self._own)

    def own(self, rows: np.ndarray) -> np.ndarray:
        """This rank's entries of whole rows."""
        blocks = rows.reshape(len(rows), self._count, self._block)[:, self._own]
        return blocks.reshape(len(rows), len(self._own) * self._block).astype(float, copy=False)

    def gathered(self, rows: np.ndarray) -> np.ndarray:
        """Whole rows on rank 0."""
        whole = np.empty((len(rows), len(self._arrivals), self._block))
        for target, row in zip(whole, rows, strict=True):
            target[self._arrivals] = gathered(self._comm, row.reshape(-1, self._block))
        return whole.reshape(len(rows), len(self._arrivals) * self._block)


def _node_keys(workspace: Workspace, cells: np.ndarray) -> np.ndarray:
    """For each free node, its last appearance in the list of the input cells' nodes."""
    space = workspace.forms.space
    keys = dolfinx.la.vector(space.functions.dofmap.index_map)
    per_cell = space.dofs.shape[1]
    np.maximum.at(keys.array, space.dofs, per_cell * cells[:, None] + np.arange(per_cell))
    keys.petsc_vec.ghostUpdate(PETSc.InsertMode.MAX_VALUES, PETSc.ScatterMode.REVERSE)
    return keys.array[space.free].astype(np.int64)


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
