"""The words and arrays of a legacy VTK file, text or binary."""

import re
from typing import Any
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from rb_dolfinx.core.errors import FileError
from rb_dolfinx.files.text import decode, integers, numbers

_TYPES = {"char": "i1", "signed_char": "i1", "short": "i2", "int": "i4", "long": "i8"}
_TYPES |= {f"unsigned_{name}": code.replace("i", "u") for name, code in _TYPES.items()}
_TYPES |= {f"vtktype{u}int{8 * n}": f"{u or 'i'}{n}" for u in ("", "u") for n in (1, 2, 4, 8)}
_TYPES |= {"float": "f4", "double": "f8", "vtktypefloat32": "f4", "vtktypefloat64": "f8"}
_TYPES |= {"vtkidtype": "i4"}  # whatever its width in memory
_WORD = re.compile(rb"\s*(\S+)")
_KEYWORD = re.compile(rb"(?:\s|#[^\n]*)*+(\S*)")
_TRUNCATED = "the file is truncated"


class Stream:
    """A position in a file. After a word it stays on that word's line."""

    def __init__(self, content: bytes, position: int, is_binary: bool) -> None:
        self._content, self._position, self.is_binary = content, position, is_binary

    def keyword(self) -> str:
        """Return the next word in upper case, past any comments, or "" at the end."""
        found = _KEYWORD.match(self._content, self._position)
        assert found is not None  # the pattern matches an empty string
        self._position = found.end()
        return decode(found[1]).upper()

    def accept(self, keyword: str) -> bool:
        """Move past the next word if it is this one."""
        pattern = re.compile(rb"\s*%s(?!\S)" % keyword.encode(), re.IGNORECASE)
        if found := pattern.match(self._content, self._position):
            self._position = found.end()
        return found is not None

    def word(self) -> str:
        """Return the next word, with escapes such as %20 undone."""
        if not (found := _WORD.match(self._content, self._position)):
            raise FileError(_TRUNCATED)
        self._position = found.end()
        return unquote(decode(found[1]))

    def count(self) -> int:
        """Return the next word as a number of items."""
        if not (word := self.word()).isdecimal():
            raise FileError(f"it has {word[:40]!r} where a count belongs")
        return int(word)

    def optional_count(self, default: int) -> int:
        """Return the count that ends this line, if there is one."""
        has_more = re.compile(rb"[ \t]+\d").match(self._content, self._position)
        return self.count() if has_more else default

    def text_numbers(self, count: int) -> NDArray[np.float64]:
        """Return numbers that are written out, as those in a header always are."""
        words = self._content[self._position :].split(None, count)
        if len(words) < count:
            raise FileError(_TRUNCATED)
        rest = words.pop() if len(words) > count else b""
        self._position = len(self._content) - len(rest)
        return numbers(decode(b" ".join(words)))

    def array(self, kind: str, count: int, components: int = 1) -> NDArray[Any]:
        """Return the array whose header ends on this line, and skip its metadata."""
        values = self._values(kind.lower(), count * components)
        if self.accept("METADATA"):
            self._line()
            while line := self._line().strip():
                if line.upper() == b"COMPONENT_NAMES":  # an unnamed one is an empty line
                    for _ in range(components):
                        self._line()
        return values if components == 1 else values.reshape(count, components)

    def _values(self, kind: str, count: int) -> NDArray[Any]:
        if kind in ("string", "utf8_string", "variant"):
            self._line()
            return np.array([self._string(kind) for _ in range(count)], dtype=object)
        if kind != "bit" and kind not in _TYPES:
            raise FileError(f"it has an array of the unknown type {kind[:40]!r}")
        if not self.is_binary:
            values = self.text_numbers(count)
            return values if _TYPES.get(kind, "u1")[0] == "f" else integers(values)
        self._line()
        if kind == "bit":
            return np.unpackbits(np.frombuffer(self._bytes(-(-count // 8)), np.uint8), count=count)
        dtype = np.dtype(_TYPES[kind])
        stored = np.frombuffer(self._bytes(count * dtype.itemsize), dtype.newbyteorder(">"))
        return stored.astype(dtype, copy=False)

    def _string(self, kind: str) -> str:
        if self._position >= len(self._content):
            raise FileError(_TRUNCATED)
        if kind == "variant":  # a type number and a value, as text even in a binary file
            return unquote(decode(self._line()).partition(" ")[2].strip())
        if not self.is_binary:
            return unquote(decode(self._line()).strip())
        # The two highest bits give the width of the length that they begin.
        width = 8 >> (self._content[self._position] >> 6)
        length = int.from_bytes(self._bytes(width), "big") % 2 ** (8 * width - 2)
        return decode(bytes(self._bytes(length)))

    def _line(self) -> bytes:
        start = self._position
        self._position = self._content.find(b"\n", start) + 1 or len(self._content)
        return self._content[start : self._position]

    def _bytes(self, count: int) -> memoryview:
        start, self._position = self._position, self._position + count
        if self._position > len(self._content):
            raise FileError(_TRUNCATED)
        return memoryview(self._content)[start : self._position]
