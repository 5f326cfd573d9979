"""The model file. docs/file-format.md describes the format."""

from __future__ import annotations

import os
from dataclasses import asdict, replace
from functools import partial
from typing import IO, Any

import numpy as np

from rb_dolfinx.core import archive
from rb_dolfinx.core.archive import Arrays, PathLike
from rb_dolfinx.core.names import COORDINATES
from rb_dolfinx.core.parameters import Ranges
from rb_dolfinx.formulas.program import from_text, to_text
from rb_dolfinx.formulas.weights import Guard
from rb_dolfinx.kernel.bordered import BorderedSum
from rb_dolfinx.kernel.bounds import BOUNDS
from rb_dolfinx.kernel.reduced import ReducedProblem
from rb_dolfinx.online.averages import Averages
from rb_dolfinx.online.fields import CellFields, LazyFields, StoredFields, VoxelFields
from rb_dolfinx.online.kinematics import Kinematics
from rb_dolfinx.online.parts import ModelParts, Step, Training
from rb_dolfinx.online.stored_bracket import find_bracket_fault

FORMAT = "rb_dolfinx model"
VERSION = 3

# The fields in a larger file are read when something asks for them.
_READ_AT_ONCE = 2**22
# The kinds of fields by their name in a file, and those of their attributes that are formulas.
_FIELDS: dict[str, Any] = {"mesh": CellFields, "voxels": VoxelFields}
_FORMULAS = ("amplitudes", "law_weights", "stretch")


def write_model(path: PathLike, parts: ModelParts) -> None:
    """Write a model file atomically."""
    kinematics, reduced, bound = parts.kinematics, parts.reduced, parts.reduced.bound
    cell, arrays = _packed(parts.fields.stored())
    header = {
        "format": FORMAT,
        "version": _oldest_version(reduced, cell),
        "physics": {key: getattr(kinematics, key) for key in ("name", "dim", "thermal", "section")},
        "symmetric": reduced.primal.symmetric,
        "parameters": dict(parts.ranges),
        "theta": to_text(reduced.theta),
        "phi": to_text(reduced.phi),
        "guards": to_text([guard.formula for guard in reduced.guards]),
        "guard_messages": [guard.message for guard in reduced.guards],
        "interpolation_error": reduced.interpolation_error,
        "training": asdict(parts.training),
        "cell": cell,
    }
    if reduced.oversampled:
        header["oversampled"] = True
    arrays |= {"strain": kinematics.strain, "counts": bound.counts}
    arrays |= {"terms": reduced.primal.terms, "slack": reduced.primal.slack}
    arrays |= dict(zip(bound.stored_as, bound.arrays(), strict=True))
    if averages := parts.averages:
        header |= {"volume_products": to_text(averages.products), "mean": to_text(averages.mean)}
        arrays |= {"phases": averages.phases, "volume_shares": averages.shares}
    with archive.replacing(path) as file:
        archive.write_archive(file, header, arrays)


def _oldest_version(reduced: ReducedProblem, cell: dict[str, Any] | None) -> int:
    """The first version that can hold a model, so that older releases read what they can."""
    new_cell = cell is not None and cell["boundary"] not in ("periodic", "mirror")
    return 3 if reduced.oversampled or new_cell else 2


def _packed(fields: StoredFields) -> tuple[dict[str, Any] | None, Arrays]:
    """The fields as an entry of the header, and arrays."""
    if fields is None:
        return None, {}
    values = {n: v for n, v in vars(fields).items() if n != "volume" or v is not None}
    arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
    cell = {n: to_text(v) if n in _FORMULAS else v for n, v in values.items() if n not in arrays}
    cell["kind"] = next(name for name, kind in _FIELDS.items() if type(fields) is kind)
    return cell, {f"cell_{name}": array for name, array in arrays.items()}


def read_model(path: PathLike) -> ModelParts:
    """Read and check a model file."""
    with archive.reading(path, FORMAT):
        file = archive.held_open(path)
        header, arrays = archive.read_archive(file, lambda name: not name.startswith("cell_"))
        archive.check_format(path, header, FORMAT, VERSION)
        _require_finite(arrays)
        _require_sound_claims(header)
        kinematics = Kinematics(strain=arrays["strain"], **header["physics"])
        ranges = Ranges(header["parameters"])
        steps = tuple(Step(**step) for step in header["training"]["history"])
        training = Training(**header["training"] | {"history": steps})
        reduced = _read_reduced(header, arrays, ranges, kinematics.loads)
        averages = None
        if "mean" in header:
            products, mean = (from_text(header[key], ranges) for key in ("volume_products", "mean"))
            shares = arrays["volume_shares"].reshape(len(arrays["phases"]), len(products))
            averages = Averages(arrays["phases"], products, shares, mean)
        fault = find_bracket_fault(reduced, ranges, [step.mu for step in steps])
        read = partial(_read_fields, path, file, ranges, reduced.field_count)
        fields = LazyFields(read if file.seek(0, os.SEEK_END) > _READ_AT_ONCE else read())
    training = replace(training, certified=training.certified and not fault)
    return ModelParts(kinematics, ranges, reduced, training, fields, averages, fault)


def _require_sound_claims(header: dict[str, Any]) -> None:
    """The entries on which the word "certified" rests must mean what they say."""
    flags = {header["symmetric"], header["training"]["certified"], header.get("oversampled", False)}
    if flags - {True, False}:
        raise ValueError("a flag is neither true nor false")
    if not 0 <= header["interpolation_error"] < np.inf:
        raise ValueError("the interpolation error is not a size")


def _read_reduced(
    header: dict[str, Any], arrays: Arrays, ranges: Ranges, loads: int
) -> ReducedProblem:
    theta, phi, guarded = (from_text(header[key], ranges) for key in ("theta", "phi", "guards"))
    oversampled = header.get("oversampled", False)
    if oversampled and loads not in (2, 3):
        raise ValueError("an oversampled cell has 2 or 3 loads")
    border = 3 * loads if oversampled else loads
    primal = BorderedSum(arrays["terms"], arrays["slack"], border, header["symmetric"])
    counts = arrays["counts"]
    if (len(theta), len(counts)) != (len(primal.terms), primal.size + 1):
        raise ValueError("the formulas and the arrays do not match")
    kind = max(BOUNDS, key=lambda kind: sum(name in arrays for name in kind.stored_as))
    bound = kind.restored([arrays[name] for name in kind.stored_as], counts, primal, len(phi))
    guards = [Guard(*pair) for pair in zip(guarded, header["guard_messages"], strict=True)]
    error = float(header["interpolation_error"])
    return ReducedProblem(theta, primal, phi, bound, guards, error, oversampled)


def _read_fields(path: PathLike, file: IO[bytes], ranges: Ranges, size: int) -> StoredFields:
    with archive.reading(path, FORMAT):
        header, arrays = archive.read_archive(file, lambda name: name.startswith("cell_"))
        _require_finite(arrays)
        if (cell := header["cell"]) is None:
            return None
        kind, names = _FIELDS[cell.pop("kind", "mesh")], [*ranges, *COORDINATES]
        found = {n: from_text(v, names) if n in _FORMULAS else v for n, v in cell.items()}
        fields = kind(**found, **{n.removeprefix("cell_"): array for n, array in arrays.items()})
        if len(fields.basis) != size:
            raise ValueError("the basis does not match the reduced matrices")
        return fields


def _require_finite(arrays: Arrays) -> None:
    for name, array in arrays.items():
        if not np.isfinite(array).all():
            raise ValueError(f"the array {name} is not finite")
