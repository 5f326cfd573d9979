"""The estimated residual bound, for problems whose coercivity constant has no proven bound."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from rb_dolfinx.certificates.residual import TestedResidual
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.parameters import Batch
from rb_dolfinx.core.sampling import Sampler
from rb_dolfinx.formulas.program import Program
from rb_dolfinx.fullorder.discretization import FullModel, Record, Snapshot
from rb_dolfinx.kernel.bounds import ResidualBound
from rb_dolfinx.kernel.calibration import (
    SAFETY,
    least_multiple,
    validated_widening,
    validation_points,
)
from rb_dolfinx.kernel.reduced import ReducedProblem
from rb_dolfinx.runtime.logs import stage

_PROBES = 96


class EstimatedCertificate(TestedResidual):
    """A fixed set of random test functions, which estimate the dual norm.

    Their covariance is the inverse of the inner product, so the sum of squares has the right
    expectation, and their number does not grow with the terms or the basis. The coercivity
    constant is modelled on the softest material, and scaled by `validate`.
    """

    proven = False

    def __init__(self, full: FullModel, seed: int) -> None:
        softness = full.coefficient.softness
        model = softness / float(Program([softness])(full.centre)[0])
        super().__init__(full, full.reference, model)
        self._seed, self._factor = seed, 1.0
        self._truth: tuple[Batch, Array] | None = None

    @staticmethod
    def reference_solves(terms: int) -> int:
        return _PROBES

    def start(self) -> Record:
        """The test functions: the responses to white noise in the stress."""
        discretization = self.full.discretization
        random = np.random.default_rng([self._seed, discretization.comm.rank])
        noise = itertools.islice(discretization.white_noise(self.full.field, random), _PROBES)
        tests = [self.inner.solve(load / np.sqrt(_PROBES), 1e-3) for load in noise]
        return self.verified({"tests": np.array(tests)})

    def prepare(self, snapshot: Snapshot) -> Record:
        """Nothing is solved."""
        return self.verified({"correctors": snapshot.new})

    def verified(self, record: Record) -> Record:
        """The stored test functions. Validation scales the bracket to whatever they are."""
        if "correctors" in record:
            correctors = record["correctors"]
            return {"tests": correctors[:0], "errors": np.zeros((len(correctors), 1))}
        if len(record.get("tests", ())) != _PROBES:
            return self.start()
        loads = len(self.full.discretization.loads)
        return {"tests": record["tests"], "errors": np.zeros((loads, 1))}

    def bound(self, counts: np.ndarray) -> ResidualBound:
        """The factor scales the residuals, since all classes of loads share one formula."""
        plain = super().bound(counts)
        return replace(plain, residuals=np.sqrt(self._factor) * plain.residuals)

    def validate(self, reduced: ReducedProblem, sampler: Sampler) -> bool:
        batch, energies = self._truth = self._truth or self._full_solves(sampler)
        factor = validated_widening(reduced, batch, energies)
        self._factor, changed = self._factor * factor, factor > 1
        if reduced.primal.symmetric and reduced.interpolation_error:
            tensor = replace(reduced, interpolation_error=0.0).tensor(batch)
            # The thermal load has a slack of its own, since free expansion has no energy.
            room = tensor * (1 + np.diag(self.full.heated))
            above = SAFETY * least_multiple(energies - tensor, room, tensor)
            if reduced.interpolation_error < above / 1.02:
                self.allowance, changed = above, True
        return changed

    def _full_solves(self, sampler: Sampler) -> tuple[Batch, Array]:
        """Corners and random points, with their energies under the true coefficient."""
        points, energies = validation_points(sampler), []
        with stage(self.tests.comm, f"Validating with {len(points)} full solves"):
            for mu in map(sampler.point, points):
                self.full.coefficient.check(mu)
                energies.append(self.full.discretization.solve(mu)[1])
        return sampler.batch(points), np.array(energies)
