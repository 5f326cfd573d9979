"""The elastic tensor of an image by muGrid: fused Q1 operator, FFT-preconditioned CG.

Each load is stopped at the first iteration at which it is accurate enough, which the benchmark
knows from a tight solve. No tolerance could stop muGrid sooner, and the checks are not timed.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import muGrid
import numpy as np
from muGrid import Preconditioners, Solvers, linalg

from benchmarks.measure import tensor_error

VOIGT = ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))
UNIT_STRAINS = np.array(
    [(np.outer(*np.eye(3)[[i, j]]) + np.outer(*np.eye(3)[[j, i]])).ravel() / 2 for i, j in VOIGT]
)
PRECONDITIONERS = ("green", "evaluated green", "green-jacobi", "hybrid", "multigrid")
_MAX_ITERATIONS = 2000


@dataclass(frozen=True)
class Settings:
    """One of `PRECONDITIONERS`, and the precision of the iteration."""

    preconditioner: str
    precision: str

    def __str__(self) -> str:
        return f"{self.preconditioner}, {self.precision}"


@dataclass
class Outcome:
    """What it took to reach the accuracy by one formula for the tensor, and the true error."""

    seconds: float
    iterations: list[int] = field(default_factory=list)
    error: float = np.inf

    def add(self, seconds: float, iterations: int) -> None:
        self.seconds += seconds
        self.iterations.append(iterations)


class Clock:
    """The time since it was made, without the pauses."""

    def __init__(self, now: Callable[[], float]) -> None:
        self._now, self._start = now, now()

    def read(self) -> float:
        return self._now() - self._start

    @contextmanager
    def paused(self) -> Iterator[None]:
        before = self.read()
        try:
            yield
        finally:
            self._start = self._now() - before


class Medium:
    """Young's moduli on the voxels of the unit cube, as muGrid's fields in one precision."""

    def __init__(self, moduli: np.ndarray, nu: float, precision: str) -> None:
        self.dtype, self.spacing = np.dtype(precision), [1 / n for n in moduli.shape]
        self.operator = muGrid.IsotropicStiffnessOperator(3, self.spacing, muGrid.FEMElement.q1)
        self.engine = muGrid.FFTEngine(moduli.shape, ghosts=1)
        factors = {"lambda": nu / (1 + nu) / (1 - 2 * nu), "mu": 0.5 / (1 + nu)}
        self.means = [float(factor * moduli.mean()) for factor in factors.values()]
        self.lame = [self.engine.real_space_field(name, dtype=self.dtype) for name in factors]
        for lame, factor in zip(self.lame, factors.values(), strict=True):
            lame.p[...] = factor * moduli
            self.engine.communicate_ghosts(lame)

    def vector(self, name: str) -> Any:
        return self.engine.real_space_field(name, components=(3,), dtype=self.dtype)

    def apply(self, displacement: Any, force: Any) -> None:
        self.engine.communicate_ghosts(displacement)
        self.operator.apply(displacement, *self.lame, force)

    def load(self, index: int) -> Any:
        load = self.vector("load")
        self.operator.apply_macro_rhs(*_bare(*self.lame), -UNIT_STRAINS[index], *_bare(load))
        return load

    def mean_stress(self, displacement: Any, index: int) -> np.ndarray:
        """A column of the tensor, as muGrid's users get it."""
        self.engine.communicate_ghosts(displacement)
        fields = _bare(displacement, *self.lame)
        return UNIT_STRAINS @ self.operator.average_stress(*fields, UNIT_STRAINS[index])

    def energies(self, displacements: list[Any]) -> np.ndarray:
        """The tensor whose error is quadratic: the mean stress, less the residual's work."""
        columns, force = [], self.vector("force")
        for index, displacement in enumerate(displacements):
            self.apply(displacement, force)
            linalg.axpy(-1.0, self.load(index), force)
            work = [linalg.vecdot(other, force) for other in displacements]
            columns.append(self.mean_stress(displacement, index) + work)
        return np.transpose(columns)

    def preconditioner(self, name: str) -> Any:
        engine, element = self.engine, muGrid.FEMElement.q1
        common = {"element": element, "grid_spacing": self.spacing, "dtype": self.dtype}
        if name == "green-jacobi":
            make = Preconditioners.make_green_jacobi_preconditioner
            return make(engine, self.operator, *self.lame, 3, **common)
        common |= dict(zip(("lambda_ref", "mu_ref"), self.means, strict=True))
        if name == "hybrid":
            return Preconditioners.HybridFourierTridiagonalPreconditioner(engine, **common)
        if name == "multigrid":
            return Preconditioners.MultigridReferencePreconditioner(engine, min_coarse=4, **common)
        make = Preconditioners.make_reference_stiffness_preconditioner
        return make(engine, evaluate_symbol=name == "evaluated green", **common)


def _bare(*fields: Any) -> list[Any]:
    """The C++ fields, which the operator's unwrapped methods take."""
    return [wrapped._cpp for wrapped in fields]


class _AccurateEnough(Exception):
    """Leaves conjugate gradients from its callback."""


def homogenize(
    moduli: np.ndarray,
    nu: float,
    settings: Settings,
    reference: np.ndarray,
    accuracy: float,
    now: Callable[[], float] = time.perf_counter,
) -> dict[str, Outcome]:
    """The cost of the tensor from the "energy" and from the "mean stress", both from one run."""
    clock = Clock(now)
    medium = Medium(moduli, nu, settings.precision)
    preconditioner, scale = medium.preconditioner(settings.preconditioner), reference.diagonal()
    engine, displacement = medium.engine, medium.vector("displacement")
    energy, stress = Outcome(clock.read()), Outcome(clock.read())
    early, columns = [medium.vector(f"early {index}") for index in range(6)], []

    def check(index: int, start: float, iteration: int, state: dict[str, Any]) -> None:
        seconds = clock.read() - start
        with clock.paused():
            column = medium.mean_stress(displacement, index)
            errors = np.abs(column - reference[index]) / np.sqrt(scale * scale[index])
            # The errors of the energies off the diagonal are no larger, by Cauchy and Schwarz.
            own = column[index] - linalg.vecdot(displacement, state["r"])
            if abs(own / scale[index] - 1) <= accuracy and len(energy.iterations) == index:
                energy.add(seconds, iteration)
                linalg.copy(displacement, early[index])
        if errors.max() <= accuracy and len(energy.iterations) > index:
            columns.append(medium.mean_stress(displacement, index))
            stress.add(clock.read() - start, iteration)
            raise _AccurateEnough

    for index in range(6):
        watch = partial(check, index, clock.read())
        displacement.set_zero()
        with suppress(_AccurateEnough):
            Solvers.conjugate_gradients(
                engine.communicator,
                engine.real_space_collection,
                medium.load(index),
                displacement,
                medium.apply,
                preconditioner,
                rtol=0.0,
                maxiter=_MAX_ITERATIONS,
                callback=watch,
            )
    start = clock.read()
    tensor = medium.energies(early)
    energy.seconds += clock.read() - start
    energy.error = tensor_error(tensor, reference).max()
    stress.error = tensor_error(np.transpose(columns), reference).max()
    return {"energy": energy, "mean stress": stress}
