"""Stacking 2D pictures, whose numbers may stand for greys, colours or a palette's entries."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from rb_dolfinx.core.errors import FileError
from rb_dolfinx.files.images.scan import by, single_channel
from rb_dolfinx.files.optional import optional_module

_INVERTED = (
    "The file shows 0 as white (min-is-white). The stored numbers are used, as in ImageJ, so the "
    "highest is the darkest."
)
_INDEXED = "The image has a palette of colours. The numbers of its entries are used."


@dataclass(frozen=True)
class Slice:
    """The header of one picture.

    Attributes:
        name: What messages call it.
        size: Its width and its height.
        bits: The bits of one stored number.
        read: Returns the numbers, indexed [y, x], and the palette as rows of RGB bytes or None.
        is_inverted: Whether 0 is shown as white.
    """

    name: str
    size: tuple[int, int]
    dtype: np.dtype
    bits: int
    read: Callable[[], tuple[np.ndarray, np.ndarray | None]]
    is_inverted: bool = False


def picture_slice(path: Path) -> Slice:
    """The header of a PNG or BMP file."""
    pillow = optional_module("PIL.Image", "Reading PNG and BMP images")
    with pillow.open(path) as picture:
        if getattr(picture, "n_frames", 1) > 1:
            raise FileError("it is an animation, that is a time series")
        if picture.mode[0] != "I" and ";16B" in str(picture.tile[0][3]):
            raise FileError("it has several channels of 16 bits; save it as greys, or as a TIFF")
        dtype = np.dtype({"1": "?", "I": "u2"}.get(picture.mode[0], "u1"))
        bits = 1 if picture.mode == "1" else 8 * dtype.itemsize
        return Slice(path.name, picture.size, dtype, bits, partial(_read_picture, path))


def _read_picture(path: Path) -> tuple[np.ndarray, np.ndarray | None]:
    with optional_module("PIL.Image", "Reading PNG and BMP images").open(path) as picture:
        values = np.asarray(picture)
        if picture.mode == "P":
            return values, np.array(picture.getpalette(), np.uint8).reshape(-1, 3)
        if values.ndim == 3:
            values = single_channel(np.moveaxis(values, 2, 0), alpha=picture.mode[-1] in "AX")
        return values, None


def stacked(slices: Sequence[Slice], notices: list[str]) -> Iterator[np.ndarray]:
    """Check at once that the slices belong together, and read them when asked."""
    deepest = max(slices, key=lambda one: one.bits)
    for one in slices:
        if one.size != slices[0].size:
            raise FileError(
                f"its slices differ in size: {slices[0].name} has {by(slices[0].size)} pixels, "
                f"and {one.name} has {by(one.size)}"
            )
        # Optimizers store a slice that is only black and white in one bit.
        if one.bits != deepest.bits and (one.bits, deepest.bits) != (1, 8):
            raise FileError(
                f"its slices differ in depth: {deepest.name} has {deepest.bits} bits, "
                f"and {one.name} has {one.bits}"
            )
        if one.is_inverted != deepest.is_inverted:
            raise FileError(f"only one of {deepest.name} and {one.name} shows 0 as white")
    if deepest.is_inverted:
        notices.append(_INVERTED)
    return _greys(slices, deepest.bits, notices)


def _greys(slices: Sequence[Slice], bits: int, notices: list[str]) -> Iterator[np.ndarray]:
    colours: dict[int, list[int]] = {}
    has_greys = False
    for one in slices:
        try:
            values, palette = one.read()
        except OSError as error:
            raise FileError(f"{error.strerror or error} (in {one.name})") from error
        if palette is not None and (palette != palette[:, :1]).any():
            used = np.flatnonzero(np.bincount(values.ravel())).tolist()
            entries = zip(used, palette[used].tolist(), strict=True)
            agrees = all(colours.setdefault(index, rgb) == rgb for index, rgb in entries)
        else:
            has_greys = agrees = True
            # A palette that is all black was never filled in.
            if palette is not None and palette.any():
                values = palette[:, 0][values.astype(np.intp)]
            elif one.bits < bits:
                values = values * np.uint8(255)
        if not agrees or (has_greys and colours):
            raise FileError(
                f"the palette of {one.name} differs from that of the slices before it, so one "
                "number would stand for two colours; save all slices with one palette"
            )
        yield values
    if colours:
        notices.append(_INDEXED)
