"""The trained model."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rb_dolfinx.online.archive import PathLike
from rb_dolfinx.online.errors import InputError, Notice
from rb_dolfinx.online.model_file import Contents, Step, read_model, write_model
from rb_dolfinx.online.parameters import require_whole
from rb_dolfinx.online.program import Array
from rb_dolfinx.online.reduced import ReducedProblem
from rb_dolfinx.online.result import Result


@dataclass(repr=False, eq=False)
class Model:
    """A reduced model of a cell problem. `train` and `load` make models."""

    _contents: Contents

    def __post_init__(self) -> None:
        self._by_size = {self.size: self._contents.reduced}

    @property
    def parameters(self) -> Mapping[str, tuple[float, float]]:
        """The range ``(low, high)`` of each parameter."""
        return self._contents.ranges

    @property
    def size(self) -> int:
        """The number of corrector basis functions."""
        return self._contents.reduced.primal.size

    @property
    def num_terms(self) -> int:
        """The number of affine terms."""
        return len(self._contents.reduced.theta)

    @property
    def certificate(self) -> str:
        """The kind of bracket: "flux", "residual" or "exact"."""
        return self._contents.training.certificate

    @property
    def certified(self) -> bool:
        """Whether the bracket is proven. If not, it is a validated estimate, or withheld."""
        return self._contents.training.certified

    @property
    def interpolation_error(self) -> float:
        """The relative allowance for empirical interpolation; zero for an affine problem."""
        return self._contents.reduced.interpolation_error

    @property
    def tol(self) -> float:
        """The tolerance that training was given."""
        return self._contents.training.tol

    @property
    def reached(self) -> float:
        """The worst relative bound at the end of training, fresh points included."""
        return self._contents.training.reached

    @property
    def converged(self) -> bool:
        """Whether training met its tolerance. A false bracket proves nothing of the kind."""
        return self.reached <= self.tol and not self._contents.bracket_fault

    @property
    def history(self) -> tuple[Step, ...]:
        """The greedy's steps, each with ``size``, ``bound``, ``mu`` and ``load``."""
        return self._contents.training.history

    def evaluate(self, mu: Any = None, *, bounds: bool = True, size: int | None = None) -> Result:
        """The effective tensor at any number of points.

        Args:
            mu: A scalar or an array for each parameter. They broadcast against each other. A
                DataFrame, a Series or a structured array serves as well as a mapping.
            bounds: Whether to compute the bracket too.
            size: Use only this many basis functions: faster, with a wider bracket.

        Raises:
            InputError: A parameter is unknown, missing, NaN or out of range, or has units.
            CertificateError: The lower bound lies above the tensor by more than round-off.
        """
        contents, reduced = self._contents, self._reduced(size)
        batch = contents.ranges.check(mu)
        bounds = bounds and not contents.bracket_fault
        energy, gap = reduced.bracket(batch) if bounds else (reduced.tensor(batch), None)
        return Result(
            contents.kinematics,
            energy,
            gap,
            symmetric=reduced.primal.symmetric,
            certified=self.certified,
            checked=True,
            fault=contents.bracket_fault,
        )

    def gradient(self, mu: Any) -> dict[str, Array]:
        """∂tensor/∂name for each parameter, exact for the reduced tensor.

        At a kink it is the derivative from the right, and at the upper end of a range that from
        the left. Where a formula jumps, it is the slope of the branch on that side.

        Args:
            mu: The points, as for `evaluate`.

        Returns:
            For each name, an array of the tensor's shape.

        Raises:
            InputError: A parameter is refused as by `evaluate`, or a derivative is infinite.
        """
        strains = self._contents.kinematics.strains
        slopes = self._reduced().gradient(self._contents.ranges.check(mu))[..., :strains, :strains]
        return dict(zip(self.parameters, np.moveaxis(slopes, -3, 0), strict=True))

    def save(self, path: PathLike) -> None:
        """Write the model to one file, atomically. It needs no other rank.

        Raises:
            FileError: The file cannot be written. An older file at ``path`` stays whole.
        """
        self._contents.fields.write(lambda fields: write_model(path, self._contents, fields))

    def __repr__(self) -> str:
        kinematics = self._contents.kinematics
        kind = "certified" if self.certified else "estimated"
        missed = f", above tol = {self.tol:g}" if self.tol and not self.converged else ""
        bracket = (
            f"{kind} {self.certificate} bracket, worst relative bound {self.reached:.2e}{missed}"
        )
        if self._contents.bracket_fault:
            bracket = "no bounds: the stored bracket is false"
        interpolated = f", interpolated to {self.interpolation_error:.1e}"
        return (
            f"Reduced {kinematics.dim}D {kinematics.name} model\n"
            f"  parameters: {self.parameters}\n"
            f"  {self.size} basis functions, {self.num_terms} affine terms"
            f"{interpolated if self.interpolation_error else ''}\n"
            f"  {bracket}"
        )

    def _reduced(self, size: int | None = None) -> ReducedProblem:
        size = self.size if size is None else size
        require_whole("size", size, 0)
        if size > self.size:
            raise InputError(f"size is {size}, but the model has {self.size} basis functions.")
        if size not in self._by_size:
            self._by_size[size] = self._contents.reduced.leading(size)
        return self._by_size[size]


def contents_of(model: Model) -> Contents:
    """The inside of a model, for the other layers."""
    if not isinstance(model, Model):
        raise InputError(f"Expected a model from train or load, not {model!r}.")
    return model._contents


def load(path: PathLike) -> Model:
    """Read a model. This needs NumPy alone, and runs no code from the file.

    If the file shows its own bracket to be false, a `Notice` says so. The model then gives its
    tensor and gradient, is not ``certified``, and refuses to give bounds.

    Raises:
        FileError: The file is missing, truncated, foreign, or from a newer release.
    """
    contents = read_model(path)
    if contents.bracket_fault:
        warnings.warn(f"{path}: {contents.bracket_fault}", Notice, stacklevel=2)
    return Model(contents)
