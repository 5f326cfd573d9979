"""A mesh with a material for each element, as model data that Abaqus and CalculiX both read."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from rb_dolfinx.core.archive import PathLike, replacing
from rb_dolfinx.files.raw_mesh import Floats, Integers
from rb_dolfinx.online.cards import Constants, data_lines, number

_LABELS_PER_LINE = 16
# A node within this share of the part's extent lies on a side of its bounding box.
_ON_SIDE = 1e-9


def write_deck(
    path: PathLike,
    physics: str,
    points: Floats,
    elements: Integers,
    materials: Iterable[Constants],
    material_of: Integers,
) -> None:
    """Write elements in Abaqus's node order. Indices count from 0, and labels from 1."""
    dim = points.shape[1]
    parts = (
        _mesh(physics, points, elements),
        _sides(points),
        _sections(dim, materials, material_of),
    )
    with replacing(path) as file:
        for lines in parts:
            file.writelines(f"{line}\n".encode("ascii") for line in lines)


def _mesh(physics: str, points: Floats, elements: Integers) -> Iterator[str]:
    yield "** A graded part from rb_dolfinx. Include this file, and add the steps."
    yield "*Node, nset=NALL"
    for label, point in enumerate(points.tolist(), 1):
        yield ", ".join([str(label), *map(number, point)])
    family, size = "CPS" if points.shape[1] == 2 else "C3D", elements.shape[1]
    if physics == "conduction" and family == "C3D":
        family = "DC3D"
    elif physics == "conduction":  # the two programs share no plane element for heat
        yield f"** The next line is for CalculiX. For Abaqus, set type=DC2D{size}."
    yield f"*Element, type={family}{size}, elset=EALL"
    for label, nodes in enumerate(elements + 1, 1):
        yield ",\n".join(_label_lines([label, *nodes.tolist()]))


def _sides(points: Floats) -> Iterator[str]:
    for axis, values in zip("XYZ", points.T, strict=False):
        tolerance = _ON_SIDE * np.ptp(values) + 4 * np.spacing(np.abs(values).max())
        for side, end in (("MIN", values.min()), ("MAX", values.max())):
            yield f"*Nset, nset={axis}{side}"
            yield from _label_lines((np.flatnonzero(abs(values - end) <= tolerance) + 1).tolist())


def _sections(dim: int, materials: Iterable[Constants], material_of: Integers) -> Iterator[str]:
    """Abaqus asks an orientation of every anisotropic material, even in the global axes."""
    yield from _orientation("GLOBAL_AXES", np.eye(3))
    labels = np.argsort(material_of, kind="stable") + 1
    members = np.split(labels, np.cumsum(np.bincount(material_of))[:-1])
    for index, (material, own) in enumerate(zip(materials, members, strict=True), 1):
        orientation, constants = "GLOBAL_AXES", material
        if not material.is_portable:
            axes, constants = material.in_principal_axes(dim)
            orientation = f"AXES{index}"
            yield from _orientation(orientation, axes)
        yield f"*Elset, elset=E{index}"
        yield from _label_lines(own.tolist())
        yield from constants.lines(f"M{index}")
        yield f"*Solid Section, elset=E{index}, material=M{index}, orientation={orientation}"
        if dim == 2:
            yield "1.0"  # the thickness


def _orientation(name: str, axes: Floats) -> list[str]:
    return [f"*Orientation, name={name}", *data_lines(axes.T[:2].ravel())]


def _label_lines(labels: Sequence[int]) -> Iterator[str]:
    for start in range(0, len(labels), _LABELS_PER_LINE):
        yield ", ".join(map(str, labels[start : start + _LABELS_PER_LINE]))
