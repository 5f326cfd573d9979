"""Training: from a problem to a model."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Real
from typing import Any, cast

from mpi4py import MPI

import numpy as np

from rb_dolfinx.certificates.certificate import Certificate
from rb_dolfinx.certificates.choice import candidates
from rb_dolfinx.certificates.lagrangian import LagrangianCertificate
from rb_dolfinx.core.archive import PathLike
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError, ToleranceWarning
from rb_dolfinx.core.parameters import Ranges, has_named_values, require_whole
from rb_dolfinx.core.sampling import Sampler
from rb_dolfinx.fullorder.choice import Job
from rb_dolfinx.fullorder.discretization import Discretization, FullModel
from rb_dolfinx.fullorder.mesh.discretization import MeshDiscretization
from rb_dolfinx.fullorder.mesh.inner_loads import WithInnerLoads
from rb_dolfinx.fullorder.problem import Problem, coefficient_of, discretizations_of
from rb_dolfinx.fullorder.terms import AffineSum, FormulaField
from rb_dolfinx.kernel.calibration import SAFETY
from rb_dolfinx.online.model import Model
from rb_dolfinx.online.parts import ModelParts, Step, Training
from rb_dolfinx.runtime.logs import log, progress_bar, stage
from rb_dolfinx.runtime.parallel import anywhere, notify, together
from rb_dolfinx.runtime.solver import Options
from rb_dolfinx.runtime.threads import one_thread
from rb_dolfinx.training.audit import audit
from rb_dolfinx.training.checkpoint import Journal, stored_discretization
from rb_dolfinx.training.greedy import Greedy
from rb_dolfinx.training.interpolation import interpolate
from rb_dolfinx.training.joint import JointReduction
from rb_dolfinx.training.oversampled import OversampledReduction
from rb_dolfinx.training.reduction import Reduction, turns_freely
from rb_dolfinx.training.saddle import SaddleReduction

# The share of the tolerance that the interpolation may add to the bracket.
_INTERPOLATION_SHARE = 0.2
# A load that meets no stiffness shows as such only if the interpolation is this accurate.
_NEARLY_EXACT = 1e-12


@one_thread()
def train(
    problem: Problem,
    *,
    tol: float = 1e-4,
    max_size: int = 300,
    samples: int | Mapping[str, Any] | None = None,
    certificate: str = "auto",
    seed: int = 0,
    checkpoint: PathLike | None = None,
    petsc_options: Options | None = None,
    progress: bool | None = None,
) -> Model:
    """Build a reduced model with the greedy algorithm (Boyaval's Algorithm 2).

    The greedy adds the snapshot with the widest bracket. When the training sample meets ``tol`` it
    checks fresh points, and goes on with those that fail. If it ends above ``tol``, it says so with
    a `ToleranceWarning`; the model's bounds hold all the same. Collective.

    Args:
        problem: The cell problem.
        tol: The limit on bound[i, i] / tensor[i, i]. With 0, the basis grows to ``max_size``,
            or until it holds every solution.
        max_size: The largest number of corrector basis functions.
        samples: How many random points to train on, besides the corners of the range; or
            arrays of values by name, to train on exactly those points and no others.
        certificate: "flux", "residual", "exact", or "auto" for "flux" wherever it applies.
        seed: The seed of the random samples.
        checkpoint: A file that records each step. If it exists, training resumes from it, on
            any number of ranks and to any tolerance, without repeating a snapshot.
        petsc_options: PETSc options in place of the problem's.
        progress: Whether to show a progress bar. By default it appears after a second.

    Returns:
        The model, whole on every rank.

    Raises:
        InputError: An argument is invalid, or the interpolation does not converge.
        CertificateError: The certificate does not apply.
        FileError: The checkpoint cannot be written, or belongs to another problem.
        SolverError: A solver did not converge, or the job does not fit in memory.

    Example:
        >>> model = rb.train(rb.library.laminate(), tol=1e-6)
        >>> print(model.certified, model.converged)
        True True
        >>> model.evaluate({"fraction": 0.5, "sigma": 3.0}).tensor.diagonal().round(6)
        array([2. , 1.5])
    """
    if not isinstance(tol, Real) or not 0 <= tol < np.inf:
        raise InputError(f"tol must be a finite number, zero or more, not {tol!r}.")
    require_whole("max_size", max_size, 1)
    require_whole("seed", seed, 0)
    coefficient = coefficient_of(problem)
    comm, ranges = coefficient.domain.comm, coefficient.ranges
    stored = None if checkpoint is None else stored_discretization(comm, checkpoint)
    discretizations = discretizations_of(problem, petsc_options, Job(certificate, tol, stored))
    kinds = candidates(discretizations[0], certificate)
    discretizations[0].require_room_to_train()

    sampler = Sampler(ranges, seed)
    sample = _training_sample(comm, ranges, sampler, samples)
    fresh_points = 0 if has_named_values(samples) else max(2000, 4 * len(sample))
    with stage(comm, "Setting up the terms and the certificate"):
        reduction = _first_reduction(discretizations, kinds, tol, seed)
    journal = None if checkpoint is None else Journal(checkpoint, reduction)
    with stage(comm, "The greedy"), _progress(comm, progress, tol) as show:
        greedy = Greedy(reduction, sampler, sample, tol, max_size, journal, show)
        reached = _converge(greedy, fresh_points)
    if 0 < tol < reached:
        notify(comm, _shortfall(greedy, reached), ToleranceWarning)

    history = tuple(greedy.history)
    training = Training(
        reduction.certificate.name, reduction.certified, float(tol), reached, history
    )
    reduced, fields, averages = reduction.reduced(), reduction.fields(), coefficient.averages
    parts = ModelParts(coefficient.kinematics, ranges, reduced, training, fields, averages)
    return Model(coefficient.stretching.model(parts) if coefficient.stretching else parts)


def _training_sample(comm: MPI.Comm, ranges: Ranges, sampler: Sampler, samples: Any) -> Array:
    with together(comm):
        if has_named_values(samples):
            batch = ranges.check(samples)
            if not batch.count:
                raise InputError("samples holds no point.")
            columns = [np.broadcast_to(values, batch.count) for values in batch.values.values()]
            sample = np.unique(np.reshape(columns, (len(ranges), batch.count)).T, axis=0)
        else:
            count = min(1000, 250 * max(len(ranges), 1)) if samples is None else samples
            require_whole("samples", count, 1)
            sample = sampler.survey(count)
    if anywhere(comm, not np.array_equal(comm.bcast(sample), sample)):
        raise InputError("Every rank must pass the same samples and the same seed.")
    return sample


def _first_reduction(
    discretizations: Sequence[Discretization],
    kinds: Sequence[type[Certificate]],
    tol: float,
    seed: int,
) -> JointReduction:
    """Make the coefficient affine, assemble its terms, and set up the first usable certificate."""
    comm, coefficient = discretizations[0].comm, discretizations[0].coefficient

    def affine(matrix: AffineSum | FormulaField | None) -> tuple[AffineSum, float]:
        if isinstance(matrix, AffineSum):
            return matrix, 0.0
        assert matrix is not None
        # The energy of the inner loads, which their error is relative to, grows with that height.
        share = _INTERPOLATION_SHARE / np.sqrt(coefficient.inner_height)
        aim = float(np.clip(share * tol / (2 * SAFETY), 1e-10, 1e-4))
        aim = _NEARLY_EXACT if turns_freely(coefficient) else aim
        with stage(comm, "Empirical interpolation"):
            terms, error = interpolate(matrix, Sampler(coefficient.ranges, seed), aim)
        return terms, SAFETY * max(error, 1e-14)

    (terms, error), inverse = affine(coefficient.matrix), None
    for kind in kinds:
        try:
            if kind.needs_inverse:
                inverse, inverse_error = affine(coefficient.inverse)
                inverse, error = inverse.with_constant_first(), max(error, inverse_error)
            break
        except InputError:  # a coefficient can be easy to interpolate while its inverse is not
            if kind is kinds[-1]:
                raise
    log(comm, "The %s certificate, on %d terms", kind.name, len(terms.formulas))
    solves = kind.reference_solves(len(terms.formulas))
    if coefficient.inner_phases:
        discretizations = [WithInnerLoads(cast(MeshDiscretization, d)) for d in discretizations]
    models = [FullModel(d, d.assemble(terms), inverse, error, solves, tol) for d in discretizations]
    if coefficient.inner_phases:
        return OversampledReduction([Reduction(full, kind(full, seed)) for full in models])
    return JointReduction([_reduction(full, kind(full, seed)) for full in models])


def _reduction(full: FullModel, certificate: Certificate) -> Reduction | SaddleReduction:
    if isinstance(certificate, LagrangianCertificate):
        return SaddleReduction(full, certificate)
    return Reduction(full, certificate)


def _converge(greedy: Greedy, fresh_points: int) -> float:
    """Run the greedy until no check changes anything, and return the worst relative bound."""
    reduction, sampler = greedy.reduction, greedy.sampler
    greedy.begin()
    while True:
        greedy.run()
        if not reduction.validate(sampler):
            worst, failed = greedy.check(sampler.draw(fresh_points))
            if failed:
                continue
            if not audit(reduction, greedy.test_points()):
                return max(worst, greedy.worst)
        greedy.sweep()  # the bracket was widened


@contextmanager
def _progress(comm: MPI.Comm, wanted: bool | None, tol: float) -> Iterator[Callable[[Step], None]]:
    with progress_bar(comm, wanted, "Training: {n} basis functions{postfix} [{elapsed}]") as bar:

        def show(step: Step) -> None:
            log(comm, "%d basis functions, worst relative bound %.2e", step.size, step.bound)
            bar.set_postfix_str(f"bound {step.bound:.1e}, tol {tol:g}", refresh=False)
            bar.update(step.size - bar.n)

        yield show


def _shortfall(greedy: Greedy, reached: float) -> str:
    reduction = greedy.reduction
    if greedy.room <= 0 and greedy.floor <= greedy.tol:
        cause = (
            f"The basis has reached max_size = {greedy.max_size}: raise it, or narrow the ranges."
        )
    elif advice := reduction.certificate.floor_advice:
        cause = advice.format(floor=greedy.floor)
    elif 2 * reduction.reduced().interpolation_error > greedy.tol / 2:
        cause = "The interpolation of the coefficient does not get more accurate."
    else:
        cause = "More basis functions do not help: the rest is round-off and solver error."
    return (
        f"Training reached a relative bound of {reached:.2e} with {len(reduction)} "
        f"basis functions, above the tolerance tol = {greedy.tol:g}. {cause}"
    )
