"""The contents of a model and their file. docs/file-format.md describes the format."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from rb_dolfinx.online import archive
from rb_dolfinx.online.archive import Arrays, PathLike
from rb_dolfinx.online.audit import find_bracket_fault
from rb_dolfinx.online.certificates import FluxBound, ResidualBound
from rb_dolfinx.online.fields import CellFields, FieldStore, LoadedFields
from rb_dolfinx.online.kernel import BorderedSum
from rb_dolfinx.online.kinematics import Kinematics
from rb_dolfinx.online.parameters import Ranges
from rb_dolfinx.online.program import from_text, to_text
from rb_dolfinx.online.reduced import Guard, ReducedProblem

FORMAT = "rb_dolfinx model"
VERSION = 1

_CELL_SETTINGS = ("cell_type", "geometry_degree", "degree", "quadrature_degree")
_CELL_FORMULAS = ("amplitudes", "law_weights")
_CELL_ARRAYS = (
    *("lattice", "points", "cells", "phases", "dofs", "basis"),
    *("displacements", "law_matrices", "law_rows"),
)


@dataclass(frozen=True)
class Step:
    """One step of the greedy.

    Attributes:
        size: The size of the basis after the step.
        bound: The worst relative bound over the training sample after the step.
        mu: The parameters of the step's snapshot.
        load: The index of the snapshot's macroscopic gradient or strain.
    """

    size: int
    bound: float
    mu: dict[str, float]
    load: int


@dataclass(frozen=True)
class Training:
    """How a model was trained; `Model` documents the fields."""

    certificate: str
    certified: bool
    tol: float
    reached: float
    history: tuple[Step, ...]


@dataclass(frozen=True)
class Contents:
    """Everything that a model holds.

    Attributes:
        bracket_fault: Why the bracket must not be used. It is empty for a sound model.
    """

    kinematics: Kinematics
    ranges: Ranges
    reduced: ReducedProblem
    training: Training
    fields: FieldStore
    bracket_fault: str = ""


def write_model(path: PathLike, contents: Contents, fields: CellFields) -> None:
    """Write a model file atomically."""
    kinematics, reduced, bound = contents.kinematics, contents.reduced, contents.reduced.bound
    header = {
        "format": FORMAT,
        "version": VERSION,
        "physics": {"name": kinematics.name, "dim": kinematics.dim, "thermal": kinematics.thermal},
        "symmetric": reduced.primal.symmetric,
        "parameters": dict(contents.ranges),
        "theta": to_text(reduced.theta),
        "phi": to_text(reduced.phi),
        "guards": to_text([guard.formula for guard in reduced.guards]),
        "guard_messages": [guard.message for guard in reduced.guards],
        "interpolation_error": reduced.interpolation_error,
        "training": asdict(contents.training),
        "cell": {name: getattr(fields, name) for name in _CELL_SETTINGS}
        | {name: to_text(getattr(fields, name)) for name in _CELL_FORMULAS},
    }
    arrays = {f"cell_{name}": getattr(fields, name) for name in _CELL_ARRAYS}
    arrays |= {"strain": kinematics.strain, "counts": bound.counts}
    arrays |= {"terms": reduced.primal.terms, "slack": reduced.primal.slack}
    if isinstance(bound, FluxBound):
        arrays |= {"dual_terms": bound.dual.terms, "dual_slack": bound.dual.slack}
    else:
        arrays |= {"residuals": bound.residuals, "residual_errors": bound.errors}
    with archive.replacing(path) as file:
        archive.write_archive(file, header, arrays)


def read_model(path: PathLike) -> Contents:
    """Read and check a model file."""
    with archive.reading(path, FORMAT):
        with Path(path).open("rb") as file:
            header, arrays = archive.read_archive(file)
        archive.check_format(path, header, FORMAT, VERSION)
        for name, array in arrays.items():
            if not np.isfinite(array).all():
                raise ValueError(f"the array {name} is not finite")
        kinematics = Kinematics(strain=arrays["strain"], **header["physics"])
        ranges = Ranges(header["parameters"])
        steps = tuple(Step(**step) for step in header["training"]["history"])
        training = Training(**header["training"] | {"history": steps})
        reduced = _read_reduced(header, arrays, ranges, kinematics.loads)
        cell, names = header["cell"], [*ranges, "y0", "y1", "y2"]
        parts = {name: cell[name] for name in _CELL_SETTINGS}
        parts.update((name, from_text(cell[name], names)) for name in _CELL_FORMULAS)
        parts.update((name, arrays[f"cell_{name}"]) for name in _CELL_ARRAYS)
        fields = CellFields(**parts)
        if len(fields.basis) != reduced.primal.size:
            raise ValueError("the basis does not match the reduced matrices")
        fault = find_bracket_fault(reduced, ranges, [step.mu for step in steps])
    training = replace(training, certified=training.certified and not fault)
    return Contents(kinematics, ranges, reduced, training, LoadedFields(fields), fault)


def _read_reduced(
    header: dict[str, Any], arrays: Arrays, ranges: Ranges, loads: int
) -> ReducedProblem:
    theta, phi, guarded = (from_text(header[key], ranges) for key in ("theta", "phi", "guards"))
    primal = BorderedSum(arrays["terms"], arrays["slack"], loads, header["symmetric"])
    counts = arrays["counts"]
    bound: FluxBound | ResidualBound
    if header["training"]["certificate"] == "residual":
        bound = ResidualBound(arrays["residuals"], arrays["residual_errors"], counts)
        shape = (2 - primal.symmetric, len(theta), counts[-1], primal.order)
        fits = len(phi) == 1 and bound.residuals.shape == shape
        fits &= bound.errors.shape == (*shape[:2], primal.order)
    else:
        bound = FluxBound(BorderedSum(arrays["dual_terms"], arrays["dual_slack"], loads), counts)
        fits = (len(phi), counts[-1]) == (len(bound.dual.terms), bound.dual.size)
    if not fits or (len(theta), len(counts)) != (len(primal.terms), primal.size + 1):
        raise ValueError("the formulas and the arrays do not match")
    guards = [Guard(*pair) for pair in zip(guarded, header["guard_messages"], strict=True)]
    return ReducedProblem(theta, primal, phi, bound, guards, float(header["interpolation_error"]))
