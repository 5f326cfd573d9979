"""Training: from a problem to a model."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from tqdm import tqdm

from rb_dolfinx.offline.audit import audit
from rb_dolfinx.offline.checkpoint import Journal
from rb_dolfinx.offline.choice import choose_certificate
from rb_dolfinx.offline.export import SpreadFields
from rb_dolfinx.offline.flux import ExactBuilder, FluxBuilder
from rb_dolfinx.offline.footprint import require_room_to_train
from rb_dolfinx.offline.greedy import Greedy
from rb_dolfinx.offline.interpolation import interpolate
from rb_dolfinx.offline.matrices import TermMatrices
from rb_dolfinx.offline.problem import Problem
from rb_dolfinx.offline.reduction import Reduction
from rb_dolfinx.offline.residual import PROBES, RieszBuilder, SketchBuilder
from rb_dolfinx.offline.sampling import Sampler
from rb_dolfinx.offline.terms import AffineSum, FormulaField
from rb_dolfinx.offline.validation import SAFETY, Validation
from rb_dolfinx.offline.workspace import CertificateBuilder, Workspace
from rb_dolfinx.online.archive import PathLike
from rb_dolfinx.online.errors import InputError, ToleranceWarning
from rb_dolfinx.online.model import Model
from rb_dolfinx.online.model_file import Contents, Step, Training
from rb_dolfinx.online.parameters import Ranges, has_named_values, require_whole
from rb_dolfinx.online.program import Array
from rb_dolfinx.runtime.parallel import anywhere, notify, together
from rb_dolfinx.runtime.solver import Options
from rb_dolfinx.runtime.threads import one_thread

# The share of the tolerance that the interpolation may add to the bracket.
_INTERPOLATION_SHARE = 0.2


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

    The greedy adds the snapshot with the widest bracket. When the training sample meets ``tol``
    it checks fresh points, and goes on with those that fail. If it ends above ``tol``, it says
    so with a `ToleranceWarning`; the model's bounds hold all the same.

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

    Raises:
        InputError: An argument is invalid, or the interpolation does not converge.
        CertificateError: The certificate does not apply.
        FileError: The checkpoint cannot be written, or belongs to another problem.
        SolverError: A solver did not converge, or the job does not fit in memory.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"train needs a Conduction or Elasticity problem, not {problem!r}.")
    if not isinstance(tol, Real) or not 0 <= tol < np.inf:
        raise InputError(f"tol must be a finite number, zero or more, not {tol!r}.")
    require_whole("max_size", max_size, 1)
    require_whole("seed", seed, 0)
    coefficient = problem._coefficient
    comm, ranges = coefficient.domain.comm, coefficient.ranges
    coefficient.domain.require_unmoved()
    kind = choose_certificate(coefficient, certificate)
    options = problem._options if petsc_options is None else petsc_options
    require_room_to_train(coefficient, options)
    sampler = Sampler(ranges, seed)
    with together(comm):
        sample = _training_sample(ranges, sampler, samples)
    if anywhere(comm, not np.array_equal(comm.bcast(sample), sample)):
        raise InputError("Every rank must pass the same samples and the same seed.")

    try:
        reduction = _reduction(problem, kind, tol, seed, options)
    except InputError:
        if (certificate, kind) != ("auto", "flux"):
            raise
        kind = "residual"  # a coefficient can be easy to interpolate while its inverse is not
        reduction = _reduction(problem, kind, tol, seed, options)
    estimated = reduction.interpolation_error or isinstance(reduction.certificate, SketchBuilder)
    settings = {"certificate": kind, "bracket": "estimated" if estimated else "proven"}
    journal = None if checkpoint is None else Journal(checkpoint, reduction.workspace, settings)
    with _progress_bar(progress if comm.rank == 0 else False) as bar:

        def show(step: Step) -> None:
            bar.set_postfix_str(f"bound {step.bound:.1e}, tol {tol:g}", refresh=False)
            bar.update(step.size - bar.n)

        greedy = Greedy(reduction, sampler, sample, tol, max_size, journal, show)
        fresh = 0 if has_named_values(samples) else max(2000, 4 * len(sample))
        reached = _converge(greedy, problem, fresh, options, not estimated)

    if 0 < tol < reached:
        notify(comm, _shortfall(greedy, kind, reached), ToleranceWarning)
    training = Training(kind, not estimated, float(tol), reached, tuple(greedy.history))
    fields = SpreadFields(coefficient, reduction.basis.vectors.copy())
    return Model(Contents(coefficient.kinematics, ranges, reduction.reduced(), training, fields))


def _progress_bar(wanted: bool | None) -> tqdm:
    return tqdm(
        disable=wanted is False,
        delay=0 if wanted else 1,
        mininterval=0.1 if sys.stderr.isatty() else 15,  # a log file keeps every update
        bar_format="Training: {n} basis functions{postfix} [{elapsed}]",
    )


def _converge(
    greedy: Greedy, problem: Problem, fresh: int, options: Options | None, certified: bool
) -> float:
    """Run the greedy until validation and fresh points change nothing; return the worst bound."""
    certificate, validation = greedy.reduction.certificate, None
    greedy.begin()
    while True:
        greedy.run()
        if isinstance(certificate, SketchBuilder):
            validation = validation or Validation(problem, greedy.sampler, options)
            if validation.widen(greedy.reduction, certificate):
                greedy.sweep()
                continue
        worst, failed = greedy.check(greedy.sampler.draw(fresh))
        if failed:
            continue
        if not audit(greedy.reduction, greedy.test_points(), certified):
            return max(worst, greedy.worst)
        greedy.sweep()


def _reduction(
    problem: Problem, kind: str, tol: float, seed: int, options: Options | None
) -> Reduction:
    """Make the coefficient affine, assemble its terms, and set the certificate up."""
    coefficient, errors = problem._coefficient, [0.0]

    def affine(matrix: AffineSum | FormulaField | None) -> AffineSum:
        if isinstance(matrix, AffineSum):
            return matrix
        assert matrix is not None
        aim = float(np.clip(_INTERPOLATION_SHARE * tol / (2 * SAFETY), 1e-10, 1e-4))
        terms, error = interpolate(matrix, Sampler(coefficient.ranges, seed), aim)
        errors.append(SAFETY * max(error, 1e-14))
        return terms

    terms = affine(coefficient.matrix)
    exact_terms = terms is coefficient.matrix
    matrices = (
        problem._matrices if exact_terms else TermMatrices(coefficient, problem._forms, terms)
    )
    proven = exact_terms and (coefficient.definite or coefficient.korn is not None)
    solves = 1 if kind != "residual" else 50 * len(terms.formulas) if proven else PROBES
    workspace = Workspace(coefficient, problem._forms, matrices, options, solves)
    builder: CertificateBuilder
    if kind == "residual":
        builder = RieszBuilder(workspace) if proven else SketchBuilder(workspace, seed)
    else:
        builder = (ExactBuilder if kind == "exact" else FluxBuilder)(
            workspace, affine(coefficient.inverse)
        )
    return Reduction(workspace, builder, max(errors))


def _training_sample(ranges: Ranges, sampler: Sampler, samples: Any) -> Array:
    if has_named_values(samples):
        batch = ranges.check(samples)
        if not batch.count:
            raise InputError("samples holds no point.")
        columns = [np.broadcast_to(values, batch.count) for values in batch.values.values()]
        return np.unique(np.reshape(columns, (len(ranges), batch.count)).T, axis=0)
    count = min(1000, 250 * max(len(ranges), 1)) if samples is None else samples
    require_whole("samples", count, 1)
    return sampler.survey(count)


def _shortfall(greedy: Greedy, kind: str, reached: float) -> str:
    if greedy.room <= 0 and greedy.floor <= greedy.tol:
        cause = (
            f"The basis has reached max_size = {greedy.max_size}: raise it, or narrow the ranges."
        )
    elif kind == "exact":
        cause = (
            f"The mesh's own error keeps the bracket {greedy.floor:.2e} wide, whatever the basis: "
            "refine the mesh, or raise its degree."
        )
    elif 2 * greedy.reduction.interpolation_error > greedy.tol / 2:
        cause = "The interpolation of the coefficient does not get more accurate."
    else:
        cause = "More basis functions do not help: the rest is round-off and solver error."
    return (
        f"Training reached a relative bound of {reached:.2e} with {len(greedy.reduction.basis)} "
        f"basis functions, above the tolerance tol = {greedy.tol:g}. {cause}"
    )
