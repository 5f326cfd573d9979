"""The size of a voxel, from a TIFF file's OME or ImageJ description, or its resolution tags."""

import re
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

from rb_dolfinx.files.images.scan import VoxelSize

_METRES = {"m": 1, "cm": 1e-2, "mm": 1e-3, "µm": 1e-6, "nm": 1e-9, "Å": 1e-10, "inch": 0.0254}
_SPELLINGS = {
    **dict.fromkeys(("um", "μm", "micron", "microns", "micrometer"), "µm"),
    **dict.fromkeys(("", "pixel", "pixels"), None),
    "in": "inch",
    "inches": "inch",
    "meter": "m",
}
_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "µm"}
# What programs write for screens and printers when they know no size. ITK writes 1 mm.
_DEFAULT_DPI = (1, 25.4, 72, 75, 96, 100, 120, 144, 150, 200, 300, 600)


def stated_voxel_size(file: Any, *, is_stack: bool) -> VoxelSize:
    """The lengths that an open tifffile.TiffFile means, in the unit of its x."""
    if file.is_ome and (lengths := _ome_lengths(file.ome_metadata)):
        return _in_one_unit(lengths)
    tags = file.pages.first.tags
    pixel, notices = {}, []
    for axis in "xy":
        pixels, length = tags.valueof(f"{axis.upper()}Resolution", (0, 0))
        if pixels and length:
            pixel[axis] = length / pixels
    imagej = file.imagej_metadata or {}
    unit = _RESOLUTION_UNITS.get(tags.valueof("ResolutionUnit", 2))
    unit = _unit(imagej["unit"]) if "unit" in imagej else unit
    is_meant = not _is_default(list(pixel.values()), unit)
    if "spacing" in imagej and (is_meant or unit != "inch" or not pixel):
        pixel = {"x": 1.0, "y": 1.0} | pixel | {"z": abs(float(imagej["spacing"]))}
    elif not is_meant:
        return VoxelSize()
    elif is_stack and "unit" in imagej:
        # ImageJ leaves out a spacing of 1.
        pixel["z"] = 1.0
        if pixel.get("x") != 1:
            notices.append("The file states no distance between slices, which to ImageJ means 1.")
    units = {axis: _unit(imagej.get(f"{axis}unit", unit or "")) for axis in pixel}
    size = _in_one_unit({axis: (length, units[axis]) for axis, length in pixel.items()})
    return replace(size, notices=notices)


def _is_default(lengths: list[float], unit: str | None) -> bool:
    if len(set(lengths)) != 1:
        return not lengths
    if unit is None:
        return lengths[0] == 1 or round(1 / lengths[0]) in (72, 96)
    if unit not in ("inch", "cm"):
        return False
    dpi = _METRES["inch"] / _METRES[unit] / lengths[0]
    # Exactly 100 dpi in centimetres is 39.37, which programs round.
    return any(abs(dpi / default - 1) < 1e-3 for default in _DEFAULT_DPI)


def _ome_lengths(description: str) -> dict[str, tuple[float, str | None]]:
    pixels = ElementTree.fromstring(description).find(".//{*}Pixels")
    stated = {} if pixels is None else pixels.attrib
    return {
        axis: (float(stated[key]), _unit(stated.get(f"{key}Unit", "µm")))
        for axis in "xyz"
        if (key := f"PhysicalSize{axis.upper()}") in stated
    }


def _unit(text: object) -> str | None:
    # ImageJ escapes what is not ASCII.
    name = re.sub(r"\\u([0-9A-Fa-f]{4})", lambda code: chr(int(code[1], 16)), str(text)).strip()
    return _SPELLINGS.get(name.lower(), name)


def _in_one_unit(lengths: dict[str, tuple[float, str | None]]) -> VoxelSize:
    units = [unit for _, unit in lengths.values()]
    if len(set(units)) == 1:
        return VoxelSize({axis: length for axis, (length, _) in lengths.items()}, units[0])
    if not set(units) <= _METRES.keys():
        fault = f"its voxel's sides have the units {units}, which cannot be compared; give size"
        return VoxelSize(fault=fault)
    metres = {axis: length * _METRES[str(unit)] for axis, (length, unit) in lengths.items()}
    return VoxelSize(
        {axis: side / _METRES[str(units[0])] for axis, side in metres.items()}, units[0]
    )
