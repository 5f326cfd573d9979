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
from rb_dolfinx.online.fields import CellFields, LazyFields
from rb_dolfinx.online.kinematics import Kinematics
from rb_dolfinx.online.parts import ModelParts, Step, Training
from rb_dolfinx.online.stored_bracket import find_bracket_fault

FORMAT = "rb_dolfinx model"
VERSION = 1

# The fields in a larger file are read when something asks for them.
_READ_AT_ONCE = 2**22
_CELL_SETTINGS = ("cell_type", "geometry_degree", "degree", "quadrature_degree")
_CELL_FORMULAS = ("amplitudes", "law_weights")
_CELL_ARRAYS = (
    *("lattice", "points", "cells", "phases", "dofs", "basis"),
    *("displacements", "law_matrices", "law_rows"),
)


def write_model(path: PathLike, parts: ModelParts) -> None:
    """Write a model file atomically."""
    kinematics, reduced, bound = parts.kinematics, parts.reduced, parts.reduced.bound
    fields = parts.fields.get()
    header = {
        "format": FORMAT,
        "version": VERSION,
        "physics": {"name": kinematics.name, "dim": kinematics.dim, "thermal": kinematics.thermal},
        "symmetric": reduced.primal.symmetric,
        "parameters": dict(parts.ranges),
        "theta": to_text(reduced.theta),
        "phi": to_text(reduced.phi),
        "guards": to_text([guard.formula for guard in reduced.guards]),
        "guard_messages": [guard.message for guard in reduced.guards],
        "interpolation_error": reduced.interpolation_error,
        "training": asdict(parts.training),
        "cell": {name: getattr(fields, name) for name in _CELL_SETTINGS}
        | {name: to_text(getattr(fields, name)) for name in _CELL_FORMULAS},
    }
    arrays = {f"cell_{name}": getattr(fields, name) for name in _CELL_ARRAYS}
    arrays |= {"strain": kinematics.strain, "counts": bound.counts}
    arrays |= {"terms": reduced.primal.terms, "slack": reduced.primal.slack}
    arrays |= dict(zip(bound.stored_as, bound.arrays(), strict=True))
    with archive.replacing(path) as file:
        archive.write_archive(file, header, arrays)


def read_model(path: PathLike) -> ModelParts:
    """Read and check a model file."""
    with archive.reading(path, FORMAT):
        file = archive.held_open(path)
        header, arrays = archive.read_archive(file, lambda name: not name.startswith("cell_"))
        archive.check_format(path, header, FORMAT, VERSION)
        _require_finite(arrays)
        kinematics = Kinematics(strain=arrays["strain"], **header["physics"])
        ranges = Ranges(header["parameters"])
        steps = tuple(Step(**step) for step in header["training"]["history"])
        training = Training(**header["training"] | {"history": steps})
        reduced = _read_reduced(header, arrays, ranges, kinematics.loads)
        fault = find_bracket_fault(reduced, ranges, [step.mu for step in steps])
        read = partial(_read_fields, path, file, ranges, reduced.primal.size)
        fields = LazyFields(read if file.seek(0, os.SEEK_END) > _READ_AT_ONCE else read())
    training = replace(training, certified=training.certified and not fault)
    return ModelParts(kinematics, ranges, reduced, training, fields, fault)


def _read_reduced(
    header: dict[str, Any], arrays: Arrays, ranges: Ranges, loads: int
) -> ReducedProblem:
    theta, phi, guarded = (from_text(header[key], ranges) for key in ("theta", "phi", "guards"))
    primal = BorderedSum(arrays["terms"], arrays["slack"], loads, header["symmetric"])
    counts = arrays["counts"]
    if (len(theta), len(counts)) != (len(primal.terms), primal.size + 1):
        raise ValueError("the formulas and the arrays do not match")
    kind = max(BOUNDS, key=lambda kind: sum(name in arrays for name in kind.stored_as))
    bound = kind.restored([arrays[name] for name in kind.stored_as], counts, primal, len(phi))
    guards = [Guard(*pair) for pair in zip(guarded, header["guard_messages"], strict=True)]
    return ReducedProblem(theta, primal, phi, bound, guards, float(header["interpolation_error"]))


def _read_fields(path: PathLike, file: IO[bytes], ranges: Ranges, size: int) -> CellFields:
    with archive.reading(path, FORMAT):
        header, arrays = archive.read_archive(file, lambda name: name.startswith("cell_"))
        _require_finite(arrays)
        cell, names = header["cell"], [*ranges, *COORDINATES]
        found = {name: cell[name] for name in _CELL_SETTINGS}
        found.update((name, from_text(cell[name], names)) for name in _CELL_FORMULAS)
        found.update((name, arrays[f"cell_{name}"]) for name in _CELL_ARRAYS)
        if len(found["basis"]) != size:
            raise ValueError("the basis does not match the reduced matrices")
        return CellFields(**found)


def _require_finite(arrays: Arrays) -> None:
    for name, array in arrays.items():
        if not np.isfinite(array).all():
            raise ValueError(f"the array {name} is not finite")
