"""The residual certificates: the dual norm of the residual over a coercivity bound."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rb_dolfinx.offline.basis import Basis
from rb_dolfinx.offline.coercivity import NO_BOUND, coercivity_bound
from rb_dolfinx.offline.system import System
from rb_dolfinx.offline.workspace import Record, Snapshot, Workspace
from rb_dolfinx.online.certificates import ResidualBound
from rb_dolfinx.online.formula import Formula
from rb_dolfinx.online.program import Array, Program
from rb_dolfinx.online.reduced import Guard

PROBES = 96

_NEW, _MISSING = 1e-12, 1e-7
# A loose solve measures what the test space misses from below.
_MEASURING_MARGIN = 2


class ResidualBuilder:
    """The residual's coordinates against test functions, which subclasses choose."""

    def __init__(self, workspace: Workspace, inner: System, coercivity: Formula) -> None:
        self._matrices, self._inner = workspace.matrices, inner
        self._loads = range(workspace.coefficient.kinematics.loads)
        space = workspace.forms.space
        self._tests = Basis(space.comm, space.local_size, inner.apply)
        self.formulas: Sequence[Formula] = [coercivity]
        self.guards: Sequence[Guard] = [Guard(coercivity, NO_BOUND)]
        self._shape = (len(self._matrices.sides), len(self._matrices.terms.formulas))
        self._columns: list[Array] = []
        self._errors: list[Array] = []

    def __len__(self) -> int:
        return len(self._tests)

    def absorb(self, record: Record) -> None:
        """Add the record's test functions, and the coordinates of its correctors or the loads."""
        self._tests.extend(record["tests"])
        for block, errors in zip(
            self._blocks(record.get("correctors")), record["errors"], strict=True
        ):
            self._columns.append(self._tests.pair(block).reshape(*self._shape, len(self)))
            self._errors.append(np.resize(errors, self._shape))

    def bound(self, counts: np.ndarray) -> ResidualBound:
        """The online half."""
        order = np.roll(np.arange(len(self._columns)), -len(self._loads))  # the loads go last
        residuals = np.zeros((*self._shape, len(self), len(order)))
        for position, index in enumerate(order):
            residuals[:, :, : self._columns[index].shape[2], position] = self._columns[index]
        return ResidualBound(residuals, np.stack(self._errors, axis=2)[..., order], counts)

    def _blocks(self, correctors: Array | None) -> list[Array]:
        """For each corrector, or else each load: the functionals of all terms, as rows."""
        matrices, sides = self._matrices, self._matrices.sides
        if correctors is None:
            return [np.vstack([matrices.loads(k, s).toarray() for s in sides]) for k in self._loads]
        return [np.vstack([matrices.images(vector, s) for s in sides]) for vector in correctors]


class RieszBuilder(ResidualBuilder):
    """Orthonormalized Riesz representers, which give the dual norm itself: a proven bound."""

    def __init__(self, workspace: Workspace) -> None:
        coefficient = workspace.coefficient
        if coefficient.korn is None:
            super().__init__(workspace, workspace.reference, coercivity_bound(workspace))
        else:
            identity = dict.fromkeys(workspace.field, np.eye(coefficient.width)[None, None])
            super().__init__(workspace, workspace.fixed_system(identity), coefficient.korn)

    def start(self) -> Record:
        """The representers of the loads."""
        return self._represent(self._blocks(None))

    def prepare(self, snapshot: Snapshot) -> Record:
        """The representers of each term's action on the new correctors."""
        return self._represent(self._blocks(snapshot.correctors))

    def verified(self, record: Record) -> Record:
        """The stored representers if they are orthonormal, with what they miss measured again."""
        sound = "tests" in record and self._tests.continues(record["tests"])
        blocks = self._blocks(record.get("correctors"))
        return self._represent(blocks, record["tests"] if sound else None)

    def _represent(self, blocks: list[Array], stored: Array | None = None) -> Record:
        tests, length = self._tests, self._tests.vectors.shape[1]
        rows = int(np.prod(self._shape))
        functionals = np.reshape(blocks, (len(blocks) * rows, length))
        # Solving for the remainder alone keeps the solver's error proportional to it.
        coordinates = tests.pair(functionals)
        functionals = functionals - tests.lower(coordinates @ tests.vectors)
        known = np.linalg.norm(coordinates, axis=1)
        if (new := stored) is None:
            representers = self._solve(functionals, 1e-11)
            norms = np.hypot(known, [*map(tests.norm, representers)])
            new = tests.complement(representers, _NEW * norms)[0]

        fresh = Basis(tests.comm, length, self._inner.apply)
        fresh.extend(new)
        coordinates = fresh.pair(functionals)
        missed = self._solve(functionals - coordinates @ fresh.lower(new), 0.03)
        norms = np.hypot(known, np.linalg.norm(coordinates, axis=1))
        errors = _MEASURING_MARGIN * np.array([*map(tests.norm, missed)]) + 1e-14 * norms
        if stored is not None and errors.max(initial=0) > _MISSING * norms.max(initial=0):
            return self._represent(blocks)  # they represent other terms
        return {"tests": new, "errors": errors.reshape(len(blocks), rows)}

    def _solve(self, functionals: Array, rtol: float) -> Array:
        solutions = [self._inner.solve(row, rtol, firm=True) for row in functionals]
        return np.reshape(solutions, functionals.shape)


class SketchBuilder(ResidualBuilder):
    """A fixed set of random test functions, which estimate the dual norm.

    Their covariance is the inverse of the inner product, so the sum of squares has the right
    expectation, and their number does not grow with the terms or the basis. The coercivity
    constant is modelled on the softest material, and scaled by `calibrate`.
    """

    def __init__(self, workspace: Workspace, seed: int) -> None:
        softness = workspace.coefficient.softness
        self._model = softness / float(Program([softness])(workspace.centre)[0])
        super().__init__(workspace, workspace.reference, self._model)
        self._workspace, self._seed = workspace, seed

    def calibrate(self, factor: float) -> None:
        """Widen the bracket by a factor."""
        self.formulas = [self.formulas[0] / factor]

    def start(self) -> Record:
        """The test functions: the responses to white noise in the stress."""
        coefficient, forms = self._workspace.coefficient, self._workspace.forms
        quadrature, size = coefficient.quadrature, len(coefficient.measure)
        roots = {}
        for region, matrices in self._workspace.field.items():
            values, vectors = np.linalg.eigh(matrices[..., :size, :size])
            values[values < 1e-12 * values[..., -1:]] = 0
            roots[region] = vectors * np.sqrt(values)[..., None, :]
        random = np.random.default_rng([self._seed, quadrature.comm.rank])
        density = 1 / np.sqrt(PROBES * quadrature.weights[..., None])
        tests = []
        for _ in range(PROBES):
            noise = density * random.standard_normal((*quadrature.weights.shape, size))
            tests.append(self._inner.solve(forms.divergence(quadrature.apply(roots, noise)), 1e-3))
        return {"tests": np.array(tests), "errors": np.zeros((len(self._loads), 1))}

    def prepare(self, snapshot: Snapshot) -> Record:
        """Nothing is solved."""
        return self.verified({"correctors": snapshot.correctors})

    def verified(self, record: Record) -> Record:
        """The stored test functions. Validation scales the bracket to whatever they are."""
        if "correctors" in record:
            correctors = record["correctors"]
            return {"tests": correctors[:0], "errors": np.zeros((len(correctors), 1))}
        if len(record.get("tests", ())) != PROBES:
            return self.start()
        return {"tests": record["tests"], "errors": np.zeros((len(self._loads), 1))}
