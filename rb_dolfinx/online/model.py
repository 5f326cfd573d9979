"""The trained model."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from rb_dolfinx.core.archive import PathLike
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError, Notice
from rb_dolfinx.core.parameters import require_whole
from rb_dolfinx.kernel.compiled.library import library
from rb_dolfinx.kernel.compiled.problem import CompiledProblem, compiled, fastest
from rb_dolfinx.online.energies import Energies, describe_scope
from rb_dolfinx.online.export.writer import export_model
from rb_dolfinx.online.fields import LazyFields
from rb_dolfinx.online.model_file import read_model, write_model
from rb_dolfinx.online.one_point import OnePoint
from rb_dolfinx.online.parts import ModelParts, Step
from rb_dolfinx.online.result import Result

# Names that promise a file for another program.
_FOREIGN_SUFFIXES = frozenset(
    {".inp", ".bdf", ".nas", ".cdb", ".k", ".c", ".h", ".cc", ".cpp", ".f", ".for", ".f90"}
    | {".vtk", ".vtu", ".xdmf", ".csv", ".json", ".txt", ".mat"}
)


@dataclass(repr=False, eq=False)
class Model:
    """A reduced model of a cell problem. `train` and `load` make models.

    Nothing in it is collective: every rank holds the whole model.
    """

    _parts: ModelParts

    @property
    def parameters(self) -> Mapping[str, tuple[float, float]]:
        """The range ``(low, high)`` of each parameter."""
        return self._parts.ranges

    @property
    def size(self) -> int:
        """The number of corrector basis functions."""
        return self._parts.reduced.primal.size

    @property
    def num_terms(self) -> int:
        """The number of affine terms."""
        return len(self._parts.reduced.theta)

    @property
    def certificate(self) -> str:
        """The kind of bracket: "flux", "residual" or "exact"."""
        return self._parts.training.certificate

    @property
    def certified(self) -> bool:
        """Whether the bracket is proven. If not, it is a validated estimate, or withheld."""
        return self._parts.training.certified

    @property
    def interpolation_error(self) -> float:
        """The relative allowance for empirical interpolation; zero for an affine problem."""
        return self._parts.reduced.interpolation_error

    @property
    def tol(self) -> float:
        """The tolerance that training was given."""
        return self._parts.training.tol

    @property
    def reached(self) -> float:
        """The worst relative bound at the end of training, fresh points included."""
        return self._parts.training.reached

    @property
    def converged(self) -> bool:
        """Whether training met its tolerance. A false bracket proves nothing of the kind."""
        return self.reached <= self.tol and not self._parts.bracket_fault

    @property
    def history(self) -> tuple[Step, ...]:
        """The greedy's steps, each with ``size``, ``bound``, ``mu`` and ``load``."""
        return self._parts.training.history

    def evaluate(self, mu: Any = None, *, bounds: bool = True, size: int | None = None) -> Result:
        """The effective tensor at any number of points. Not collective.

        Args:
            mu: A scalar or an array for each parameter. They broadcast against each other. A
                DataFrame, a Series or a structured array serves as well as a mapping.
            bounds: Whether to compute the bracket too.
            size: Use only this many basis functions: faster, with a wider bracket.

        Returns:
            The tensors, of shape ``(..., m, m)``, with their brackets if asked for.

        Raises:
            InputError: A parameter is unknown, missing, NaN or out of range, or has units.
            CertificateError: The lower bound lies above the tensor by more than round-off.

        Example:
            >>> model = rb.train(rb.library.laminate())
            >>> result = model.evaluate({"fraction": 0.5, "sigma": [3.0, 4.0]})
            >>> result.tensor[:, 1, 1].round(6)  # across the layers: 2 sigma / (1 + sigma)
            array([1.5, 1.6])
        """
        parts, reduced = self._parts, self._parts.reduced_at(size)
        if type(mu) is dict and isinstance(reduced, CompiledProblem):
            key = size, bool(bounds)
            if key not in self._one_point:
                self._one_point[key] = OnePoint(parts, reduced, key[1])
            if (result := self._one_point[key].result(mu)) is not None:
                return result
        batch = parts.ranges.check(mu)
        bounds = bounds and not parts.bracket_fault
        energy, gap = reduced.bracket(batch) if bounds else (reduced.tensor(batch), None)
        traits = reduced.symmetric, self.certified, parts.bracket_fault
        mean, exact = parts.mean_at(batch), self.certificate == "exact"
        return Result(Energies(parts.kinematics, energy, gap, *traits, mean, exact))

    def gradient(self, mu: Any) -> dict[str, Array]:
        """∂tensor/∂name for each parameter, exact for the reduced tensor.

        At a kink it is the derivative from the right, and at the upper end of a range that from the
        left. Where a formula jumps, it is the slope of the branch on that side. Not collective.

        Args:
            mu: The points, as for `evaluate`.

        Returns:
            For each name, an array of the tensor's shape.

        Raises:
            InputError: A parameter is refused as by `evaluate`, or a derivative is infinite.

        Example:
            >>> model = rb.train(rb.library.laminate())
            >>> slopes = model.gradient({"fraction": 0.5, "sigma": 3.0})
            >>> slopes["sigma"].diagonal().round(6)  # 1 / 2 and 2 / (1 + sigma)²
            array([0.5  , 0.125])
        """
        strains = self._parts.kinematics.strains
        slopes = self._parts.reduced.gradient(self._parts.ranges.check(mu))[..., :strains, :strains]
        return dict(zip(self.parameters, np.moveaxis(slopes, -3, 0), strict=True))

    def volume_fractions(self, mu: Any = None) -> dict[int, Array]:
        """Each phase's share of the cell, as the shape map leaves it. Not collective.

        The shares are those of the moved mesh, up to round-off. What they leave of 1 is void.

        Args:
            mu: The points, as for `evaluate`.

        Returns:
            For each phase number, an array with one value for each point.

        Raises:
            InputError: A parameter is refused as by `evaluate`, or the model is from a file of
                version 1.

        Example:
            >>> model = rb.train(rb.library.laminate())
            >>> model.volume_fractions({"fraction": [0.2, 0.5], "sigma": 3.0})[0].round(6)
            array([0.8, 0.5])
        """
        return self._parts.volume_fractions(self._parts.ranges.check(mu))

    def compiled(self, *, threads: int = 1) -> Model:
        """The same model on a kernel in C, which is several times faster. Not collective.

        It gives the same results up to round-off, and the same errors. The kernel is compiled once
        for a machine, in a few seconds, and cached. The file that it saves is an ordinary model's.

        Args:
            threads: How many threads share the points of a large batch.

        Returns:
            A model with the same methods. This one stays as it is.

        Raises:
            InputError: ``threads`` is not a positive whole number.
            SetupError: There is no working C compiler.

        Example:
            >>> model = rb.train(rb.library.laminate()).compiled()
            >>> model.evaluate({"fraction": 0.5, "sigma": 3.0}).tensor.diagonal().round(6)
            array([2. , 1.5])
        """
        require_whole("threads", threads, 1)
        library(vectors=False)
        return Model(replace(self._parts, reduced=compiled(self._parts.reduced, int(threads))))

    def export(self, path: PathLike) -> None:
        """Write the model as C99 that needs only libm. Not collective: one rank may call it alone.

        ``cell.c`` and ``cell.h`` hold ``cell_evaluate``, ``cell_bound``, ``cell_gradient`` and,
        with thermal expansion, ``cell_thermal_stress``. The header describes them.

        Args:
            path: The source file, whose name ends in ``.c`` and gives the functions their prefix.

        Raises:
            InputError: The name has another ending.
            FileError: A file cannot be written.
        """
        export_model(path, self._parts)

    def save(self, path: PathLike, *, fields: bool = True) -> None:
        """Write the model to one file, atomically. Not collective: one rank may call it alone.

        Args:
            path: The file, which `load` reads. A name such as ``x.inp`` or ``x.c`` gets a `Notice`.
            fields: False leaves out what only reconstruction needs.

        Raises:
            FileError: The file cannot be written. An older file at ``path`` stays whole.
        """
        write_model(path, self._parts if fields else replace(self._parts, fields=LazyFields(None)))
        if (suffix := Path(path).suffix).lower() in _FOREIGN_SUFFIXES:
            warnings.warn(
                f"{path} is a model for rb.load, not a {suffix} file. For other programs, use "
                "model.export('cell.c'), result.card() or field.export('part.inp').",
                Notice,
                stacklevel=2,
            )

    @cached_property
    def _one_point(self) -> dict[tuple[int | None, bool], OnePoint]:
        return {}

    def __getstate__(self) -> dict[str, ModelParts]:
        return {"_parts": self._parts}

    def __repr__(self) -> str:
        kinematics = self._parts.kinematics
        kind = "certified" if self.certified else "estimated"
        missed = f", above tol = {self.tol:g}" if self.tol and not self.converged else ""
        bracket = (
            f"{kind} {self.certificate} bracket, worst relative bound {self.reached:.2e}{missed}"
        )
        bracket += f"\n  {describe_scope(self.certificate == 'exact')}"
        if self._parts.bracket_fault:
            bracket = "no bounds: the stored bracket is false"
        interpolated = f", interpolated to {self.interpolation_error:.1e}"
        window = ", with oversampling" if self._parts.reduced.oversampled else ""
        return (
            f"Reduced {kinematics.dim}D {kinematics.name} model{window}\n"
            f"  parameters: {self.parameters}\n"
            f"  {self.size} basis functions, {self.num_terms} affine terms"
            f"{interpolated if self.interpolation_error else ''}\n"
            f"  {bracket}"
        )


def parts_of(model: Model) -> ModelParts:
    """The inside of a model, for the other layers."""
    if not isinstance(model, Model):
        raise InputError(f"Expected a model from train or load, not {model!r}.")
    return model._parts


def fastest_model(model: Model, points: int) -> Model:
    """The model on the kernel that is faster for so many points. Keep it: it holds its tables."""
    parts = parts_of(model)
    reduced = fastest(parts.reduced, points)
    return model if reduced is parts.reduced else Model(replace(parts, reduced=reduced))


def load(path: PathLike) -> Model:
    """Read a model. This needs NumPy alone, and runs no code from the file.

    If the file shows its own bracket to be false, a `Notice` says so. The model then gives its
    tensor and gradient, is not ``certified``, and refuses to give bounds. Not collective.

    Args:
        path: A file that `Model.save` wrote.

    Returns:
        The model.

    Raises:
        FileError: The file is missing, truncated, foreign, or from a newer release.

    Example:
        >>> rb.train(rb.library.laminate()).save("laminate.npz")
        >>> model = rb.load("laminate.npz")
        >>> model.evaluate({"fraction": 0.5, "sigma": 3.0}).tensor.diagonal().round(6)
        array([2. , 1.5])
    """
    parts = read_model(path)
    if parts.bracket_fault:
        warnings.warn(f"{path}: {parts.bracket_fault}", Notice, stacklevel=2)
    return Model(parts)
