"""The data of an XDMF file, and the references between its elements."""

import re
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from rb_dolfinx.core.errors import FileError
from rb_dolfinx.files.optional import optional_module
from rb_dolfinx.files.text import numbers, read_content
from rb_dolfinx.files.xml_text import data_file, xml_root

_NUMBER_TYPES = {"float": "f{}", "int": "i{}", "uint": "u{}", "char": "i1", "uchar": "u1"}
_NUMBER_TYPES |= {"short": "i2", "ushort": "u2"}
# DOLFINx and meshio include a grid's mesh with this step, which ElementTree cannot follow.
_EITHER_TAG = re.compile(r"/\*\[(self::\w+(?: or self::\w+)*)\]$")


class XdmfFile:
    """The elements of a file, under `root`, and the data that they point to."""

    def __init__(self, path: Path) -> None:
        self._folder, self.root = path.parent, xml_root(read_content(path))

    def children(self, parent: Element, tag: str) -> list[Element]:
        """Return the children with a tag, following includes and references."""
        found = []
        for child in parent:
            if child.tag.endswith("}include"):
                found += self._included(child, tag)
            elif child.tag == tag:
                found.append(child)
        return [self._target(child) for child in found]

    def data(self, parent: Element) -> NDArray[Any]:
        """Return the values of an element's one DataItem."""
        if len(items := self.children(parent, "DataItem")) != 1:
            raise FileError(f"its {parent.tag} has no plain DataItem")
        return self.values(items[0])

    def values(self, item: Element) -> NDArray[Any]:
        """Return the values of a DataItem."""
        if len(item) or item.get("Compression", "Raw").lower() != "raw":
            raise FileError("it has a DataItem that is computed from others, or compressed")
        text, storage = (item.text or "").strip(), item.get("Format", "XML").upper()
        if storage == "HDF":
            return self._from_hdf5(text)
        shape = [int(size) for size in item.attrib["Dimensions"].split()]
        if storage == "XML":
            return numbers(text).reshape(shape)
        kind = item.get("NumberType", item.get("DataType", "Float")).lower()
        order = {"big": ">", "little": "<"}.get(item.get("Endian", "").lower(), "=")
        dtype = order + _NUMBER_TYPES[kind].format(item.get("Precision", "4"))
        # Arrays that share a file are told apart by Seek, and one that has a file fills it.
        count = int(np.prod(shape)) if "Seek" in item.attrib or self._is_shared(text) else -1
        file = data_file(self._folder, text)
        return np.fromfile(file, dtype, count, offset=int(item.get("Seek", "0"))).reshape(shape)

    def _is_shared(self, name: str) -> bool:
        return sum((item.text or "").strip() == name for item in self.root.iter("DataItem")) > 1

    def _from_hdf5(self, text: str) -> NDArray[Any]:
        # Either name may hold colons, as in C:/a.h5:/gmsh:physical.
        found = re.fullmatch(r"(.{2,}?):\s*(/.*)", text) or re.fullmatch(r"(.{2,}?):(.+)", text)
        if not found:
            raise FileError(f"{text[:80]!r} does not name an HDF5 file and a dataset")
        file = data_file(self._folder, found[1].strip())
        with optional_module("h5py", "Reading XDMF with HDF5 data").File(file, "r") as store:
            if found[2] not in store:
                raise FileError(f"its data file {file} has no dataset {found[2]}")
            return np.asarray(store[found[2]])

    def _target(self, element: Element) -> Element:
        seen = set()
        while (path := element.get("Reference")) is not None:
            path = (element.text or "").strip() if path.upper() == "XML" else path
            if element in seen or not (found := self._at(path)):
                raise FileError(f"its reference to {path!r} leads nowhere")
            seen.add(element)
            element = found[0]
        return element

    def _included(self, include: Element, tag: str) -> list[Element]:
        if include.get("href"):
            raise FileError(f"it includes the file {include.get('href')}; put all in one XML file")
        pointer = include.get("xpointer", "")
        if steps := re.fullmatch(r"element\(/1((?:/\d+)+)\)", pointer):
            element = self.root
            for step in steps[1].split("/")[1:]:
                element = element[int(step) - 1]
            return [element] if element.tag == tag else []
        path = pointer.removeprefix("xpointer(").removesuffix(")")
        if either := _EITHER_TAG.search(path):
            if tag not in re.findall(r"self::(\w+)", either[1]):
                return []
            path = f"{path[: either.start()]}/{tag}"
        return [element for element in self._at(path) if element.tag == tag]

    def _at(self, path: str) -> list[Element]:
        """Return the elements at an absolute XPath."""
        document = Element("document")
        document.append(self.root)
        return document.findall("." + path.removeprefix("."))
