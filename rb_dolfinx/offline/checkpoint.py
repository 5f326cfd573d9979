"""Checkpoints: an append-only journal of the greedy's records. See docs/file-format.md."""

from __future__ import annotations

import io
import os
import struct
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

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
from rb_dolfinx.runtime.parallel import joined, together

FORMAT = "rb_dolfinx checkpoint"
VERSION = 1

_MAGIC = b"RBDOLFINX-CHECKPOINT\n"
_FRAME = struct.Struct("<QI")  # a record's length and CRC-32


class Journal:
    """A file of records, in an order of the unknowns that does not depend on the ranks.

    Raises:
        FileError: The file is no checkpoint, or that of another problem.
    """

    def __init__(self, path: PathLike, workspace: Workspace, certificate: str) -> None:
        coefficient = workspace.coefficient
        self._path, self._comm = Path(path), coefficient.domain.comm
        cells = original_cells(coefficient.domain.mesh)
        nodes = _Layout(self._comm, _node_keys(workspace, cells), coefficient.kinematics.components)
        block = len(coefficient.quadrature.reference) * coefficient.width
        self._layouts = dict.fromkeys(NODAL, nodes)
        self._layouts["fluxes"] = _Layout(self._comm, cells[coefficient.quadrature.cells], block)

        problem = fingerprint(coefficient, certificate)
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
                raise FileError(
                    f"{path} is the checkpoint of a different problem ({found}). It is left "
                    "as it is: choose another path, or delete it."
                )
            self._end = file.tell()

    def replay(self) -> Iterator[tuple[dict[str, Any], Record]]:
        """The whole records in the file. One that a kill cut short ends them."""
        while True:
            with together(self._comm), archive.reading(self._path, FORMAT):
                with self._path.open("rb") as file:
                    file.seek(self._end)
                    frame, end = _read_frame(file), file.tell()
                if frame is not None:
                    for name in frame[1].keys() & self._layouts.keys():
                        frame[1][name] = frame[1][name][:, self._layouts[name].positions]
            if frame is None:
                return
            self._end = end
            yield frame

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
        self._comm = comm
        first = block * np.searchsorted(np.sort(joined(comm, keys)), keys)
        self.positions = (first[:, None] + np.arange(block)).ravel()

    def gathered(self, rows: np.ndarray) -> np.ndarray | None:
        """Whole rows on rank 0."""
        parts = self._comm.gather((self.positions, rows))
        if parts is None:
            return None
        whole = np.empty((len(rows), sum(len(positions) for positions, _ in parts)))
        for positions, part in parts:
            whole[:, positions] = part
        return whole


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
