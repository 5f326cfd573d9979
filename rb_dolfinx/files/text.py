"""Decoding and number parsing for all formats."""

import codecs
import re
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rb_dolfinx.core.errors import FileError
from rb_dolfinx.files.raw_mesh import Floats, Integers

_FORTRAN_EXPONENT = str.maketrans("dD", "ee")


def read_content(path: Path) -> bytes:
    """Return a file's bytes without a byte-order mark. UTF-16 becomes UTF-8."""
    content = path.read_bytes()
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = re.sub(r"^<\?xml.*?\?>", "", content.decode("utf-16")).encode()
    return content.removeprefix(codecs.BOM_UTF8).lstrip()


def decode(content: bytes) -> str:
    """Return text with Unix line ends. What is not UTF-8 is taken as Windows-1252."""
    try:
        text = content.decode()
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def numbers(text: str) -> Floats:
    """Parse numbers that are separated by white space."""
    return np.array(text.translate(_FORTRAN_EXPONENT).split(), dtype=np.float64)


def is_whole(values: Floats) -> NDArray[np.bool_]:
    """Tell which values are integers that a float holds exactly."""
    return (np.abs(values) <= 2**53) & (values == np.rint(values))


def integers(values: ArrayLike) -> Integers:
    """Convert to integers without rounding anything."""
    array = np.asarray(values)
    if array.dtype.kind == "f" and not (whole := is_whole(array)).all():
        raise FileError(f"it has {array[~whole][0]} where an integer belongs")
    return array.astype(np.int64)
