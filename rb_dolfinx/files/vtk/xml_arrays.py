"""The arrays of a VTK XML file: text, base64 or raw, inline or appended, and compressed."""

import lzma
import re
import zlib
from base64 import b64decode
from collections.abc import Callable
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from rb_dolfinx.core.errors import FileError
from rb_dolfinx.files.optional import optional_module
from rb_dolfinx.files.text import decode, integers, numbers
from rb_dolfinx.files.xml_text import xml_root

_TYPES = {f"{u}Int{8 * n}": f"{u.lower() or 'i'}{n}" for u in ("", "U") for n in (1, 2, 4, 8)}
_TYPES |= {"Float32": "f4", "Float64": "f8", "Bit": "u1", "String": "u1"}
_APPENDED = re.compile(rb"<AppendedData([^>]*)>\s*_")


def _from_lz4(block: memoryview, size: int) -> bytes:
    lz4 = optional_module("lz4.block", "Reading a VTK file that is compressed with LZ4")
    return bytes(lz4.decompress(block, uncompressed_size=size))


_DECOMPRESSORS: dict[str, Callable[[memoryview, int], bytes]] = {
    "vtkZLibDataCompressor": lambda block, _: zlib.decompress(block),
    "vtkLZMADataCompressor": lambda block, _: lzma.decompress(block),
    "vtkLZ4DataCompressor": _from_lz4,
}


class XmlFile:
    """The elements of a file, under `root`, and the data that they point to."""

    def __init__(self, content: bytes) -> None:
        self._appended, self._is_raw = memoryview(b""), True
        if found := _APPENDED.search(content):  # raw bytes are not XML, so they are cut off
            self._appended, self._is_raw = memoryview(content)[found.end() :], b"raw" in found[1]
            content = content[: found.start()] + b"</VTKFile>"
        self.root = xml_root(content)
        if self.root.tag != "VTKFile":
            raise FileError(f"its outermost element is {self.root.tag}, not VTKFile")
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._header = np.dtype(self._order + _TYPES[self.root.get("header_type", "UInt32")])
        self._offsets = [int(e.attrib["offset"]) for e in self.root.iterfind(".//*[@offset]")]

    def array(self, element: Element, count: int) -> NDArray[Any]:
        """Return the `count` rows of a DataArray or Array."""
        name, kind = element.get("Name", ""), element.get("type", "")
        if kind not in _TYPES:
            raise FileError(f"the array {name!r} has the unknown type {kind!r}")
        components = int(element.get("NumberOfComponents") or 1)
        size, dtype = count * components, np.dtype(_TYPES[kind])
        values: NDArray[Any]
        if not size:
            values = np.empty(0, dtype)
        elif element.get("format", "ascii").lower() == "ascii":
            values = numbers(_own_text(element))
            values = values if dtype.kind == "f" else integers(values)
        else:
            stored = np.frombuffer(self._unpacked(element), self._order + _TYPES[kind])
            values = stored.astype(dtype, copy=False)
            if kind == "Bit":
                values = np.unpackbits(values)[:size]
        if kind == "String":  # each ends in a zero
            strings = values.astype(np.uint8).tobytes().split(b"\0")[:-1]
            values = np.array([decode(string) for string in strings], dtype=object)
        if len(values) != size:
            raise FileError(f"the array {name!r} has {len(values)} values, and {size} belong there")
        return values if components == 1 else values.reshape(count, components)

    def _unpacked(self, element: Element) -> bytes | memoryview:
        """Return the bytes of an array without its header, decompressed."""
        data, width = self._stored(element), self._header.itemsize

        def take(size: int) -> memoryview:
            nonlocal data
            if size > len(data):
                raise FileError("the file is truncated")
            taken, data = data[:size], data[size:]
            return taken

        def header(count: int) -> list[int]:
            return list(np.frombuffer(take(count * width), self._header).tolist())

        if not (compressor := self.root.get("compressor")):
            return take(*header(1))
        if compressor not in _DECOMPRESSORS:
            raise FileError(f"the compressor {compressor} is not supported")
        count, block_size, _ = header(3)
        decompress = _DECOMPRESSORS[compressor]
        return b"".join([decompress(take(size), block_size) for size in header(count)])

    def _stored(self, element: Element) -> memoryview:
        if element.attrib["format"].lower() != "appended":
            return _from_base64(_own_text(element).encode())
        start = int(element.attrib["offset"])
        if self._is_raw:
            return self._appended[start:]
        end = min((offset for offset in self._offsets if offset > start), default=None)
        return _from_base64(bytes(self._appended[start:end]).partition(b"<")[0])


def _own_text(element: Element) -> str:
    """Return the text around an array's InformationKey elements."""
    return " ".join([element.text or "", *(child.tail or "" for child in element)])


def _from_base64(text: bytes) -> memoryview:
    """Decode in parts, since a header may be encoded, and padded, apart from its data."""
    parts = re.findall(rb"[^=]+=*", b"".join(text.split()))
    return memoryview(b"".join(b64decode(part, validate=True) for part in parts))
