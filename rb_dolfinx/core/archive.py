"""Arrays with a JSON header in an ``.npz`` container, read without pickle."""

from __future__ import annotations

import errno
import io
import json
import os
import secrets
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from rb_dolfinx.core.errors import FileError

PathLike = str | os.PathLike[str]
Arrays = dict[str, np.ndarray]


def write_archive(file: IO[bytes], header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Write the header and the arrays to an open file."""
    np.savez(file, header=np.array(json.dumps(header)), **arrays)


def read_archive(
    file: IO[bytes], wanted: Callable[[str], bool] = bool
) -> tuple[dict[str, Any], Arrays]:
    """The header and the arrays with ``wanted`` names in an open file. Call it within `reading`."""
    arrays = {}
    with zipfile.ZipFile(file) as archive:
        for name in archive.namelist():
            if name != "header.npy" and not wanted(name):
                continue
            with archive.open(name) as member:
                array = np.lib.format.read_array(member, allow_pickle=False)
                member.read()  # the checksum is compared at the end of the member
            arrays[name.removesuffix(".npy")] = array
    return json.loads(arrays.pop("header").item()), arrays


def held_open(path: PathLike) -> IO[bytes]:
    """A file that stays readable when it is replaced or deleted, and in forked processes."""
    if not hasattr(os, "pread"):
        return io.BytesIO(Path(path).read_bytes())
    return io.BufferedReader(_OwnPosition(path))


class _OwnPosition(io.RawIOBase):
    """A file whose position is not the descriptor's, which forked processes would share."""

    def __init__(self, path: PathLike) -> None:
        self._descriptor, self._position = os.open(path, os.O_RDONLY), 0
        weakref.finalize(self, os.close, self._descriptor)
        self._size = os.fstat(self._descriptor).st_size

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = offset + (0, self._position, self._size)[whence]
        if position < 0:
            raise OSError(errno.EINVAL, "it is too short")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        data = os.pread(self._descriptor, len(buffer), self._position)
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


def check_format(path: PathLike, header: Mapping[str, Any], kind: str, newest: int) -> None:
    """Refuse a header of another kind, or of a version that this release does not know."""
    if header["format"] != kind or header["version"] < 1:
        raise ValueError(f"its header says {header['format']!r}, version {header['version']}")
    if header["version"] > newest:
        raise FileError(
            f"{path} has format version {header['version']}, which is newer than this release "
            f"reads ({newest}). Upgrade rb-dolfinx."
        )


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[None]:
    """Turn whatever a missing, damaged or foreign file raises into a `FileError`."""
    try:
        yield
    except FileError:
        raise
    except OSError as error:
        raise FileError(f"Cannot read {path}: {error.strerror or error}.") from error
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        LookupError,
        ValueError,
        TypeError,
        AttributeError,
        RuntimeError,
    ) as error:
        raise FileError(
            f"{path} is truncated, damaged or not an {kind} file ({type(error).__name__}: {error})."
        ) from error


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Turn a failure of the file system into a `FileError`."""
    try:
        yield
    except OSError as error:
        raise FileError(f"Cannot write {path}: {error.strerror or error}.") from error


@contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """A file that takes the place of ``path`` only once it is whole and on disk."""
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name}.{secrets.token_hex(6)}.part")
    with writing(path):
        try:
            with draft.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
