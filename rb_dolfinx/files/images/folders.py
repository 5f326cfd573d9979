"""Finding the files of a stack of slices, and their order."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path

from rb_dolfinx.core.errors import FileError
from rb_dolfinx.files.images import tiff
from rb_dolfinx.files.images.damage import naming_damage
from rb_dolfinx.files.images.scan import Scan, VoxelSize, listing
from rb_dolfinx.files.images.slices import Slice, picture_slice, stacked

SUFFIXES = (*tiff.SUFFIXES, ".png", ".bmp")
_NUMBER = re.compile(r"\d+")


def found_slices(paths: Iterable[Path]) -> tuple[list[Path], list[str]]:
    """The slices among what a folder holds or a pattern matches, in natural order, and notices."""
    series = defaultdict(list)
    for path in sorted(paths, key=_natural):
        if path.suffix.lower() in SUFFIXES and not path.name.startswith(".") and not path.is_dir():
            series[_pattern(path)].append(path)
    if not series:
        raise FileError(f"it has no slices, whose names end in one of {', '.join(SUFFIXES)}")
    numbered = [files for files in series.values() if len(files) > 1]
    single = [files[0] for files in series.values() if len(files) == 1]
    if len(numbered) > 1:
        patterns = [_NUMBER.sub("*", files[0].name) for files in numbered]
        raise FileError(f"it has several series of slices; choose one of {listing(patterns)}")
    names = listing([path.name for path in single])
    if not numbered:
        return single, [f"The slices form no numbered series. Their order is {names}."] * (
            len(single) > 1
        )
    notices = [f"These pictures are not named like the slices, and were left out: {names}."]
    return numbered[0], notices * bool(single) + _numbering_notices(numbered[0])


def listed_slices(paths: Sequence[Path]) -> tuple[list[Path], list[str]]:
    """A numbered series in natural order, or any other files in the order given, and notices."""
    if len(set(map(_pattern, paths))) > 1 or len(set(paths)) < len(paths):
        return list(paths), []
    ordered = sorted(paths, key=_natural)
    notices = ["The slices were put in the order of their numbers."] * (ordered != list(paths))
    return ordered, notices + _numbering_notices(ordered)


def open_slices(paths: Sequence[Path], notices: list[str], resources: ExitStack) -> Scan:
    """The files as the layers z = 0, 1, ... Only a file on its own may have several pages."""
    if len(paths) == 1 and paths[0].suffix.lower() in tiff.SUFFIXES:
        scan = tiff.open_tiff(paths[0], resources)
        scan.notices.extend(notices)
        return scan
    slices = [_slice(path, notices) for path in paths]
    is_tiff = paths[0].suffix.lower() in tiff.SUFFIXES
    size = tiff.slice_voxel_size(paths[0]) if is_tiff else VoxelSize()
    width, height = slices[0].size
    dtype = max(slices, key=lambda one: one.bits).dtype
    lengths = {"z": len(slices), "y": height, "x": width}
    return Scan(lengths, dtype, stacked(slices, notices), size, notices)


def _slice(path: Path, notices: list[str]) -> Slice:
    if path.suffix.lower() not in SUFFIXES:
        raise FileError(f"the slice {path.name} ends in none of {', '.join(SUFFIXES)}")
    with naming_damage(lambda cause: f"{cause} (in {path.name})"):
        is_tiff = path.suffix.lower() in tiff.SUFFIXES
        return tiff.file_slice(path, notices) if is_tiff else picture_slice(path)


def _pattern(path: Path) -> str:
    return _NUMBER.sub("*", str(path).lower())


def _natural(path: Path) -> tuple[list[str | int], str]:
    parts = re.split(r"(\d+)", str(path).lower())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], str(path)


def _numbering_notices(paths: Sequence[Path]) -> list[str]:
    columns = zip(*(map(int, _NUMBER.findall(str(path))) for path in paths), strict=True)
    counters = [numbers for numbers in columns if len(set(numbers)) > 1]
    if len(set(counters)) > 1:
        return [
            f"Several numbers vary in the names from {paths[0].name} to {paths[-1].name}. "
            "All those files were stacked, sorted by the first number and then the next."
        ]
    jumps = [
        f"from {low} to {high}"
        for low, high in pairwise(counters[0] if counters else ())
        if high != low + 1
    ]
    notice = f"The slices' numbers have a gap or a repeat: they go {listing(jumps)}."
    return [f"{notice} The slices were stacked as they are."] * bool(jumps)
