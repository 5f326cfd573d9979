"""The paper's cell in pyMOR: one coercive reduced model for each direction."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
import scipy.sparse
from pymor.algorithms.greedy import rb_greedy
from pymor.core.logger import set_log_levels
from pymor.models.basic import StationaryModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu
from pymor.parameters.functionals import GenericParameterFunctional, MinThetaParameterFunctional
from pymor.reductors.coercive import SimpleCoerciveRBReductor

NAMES = ("b1", "b2", "c1", "c2", "theta")
WIDTHS = (0.25, 0.5, 0.25)
TERMS = list(itertools.product(np.ndindex(3, 3), range(2)))
# The matrices of this many points stay in the cache.
CHUNK = 256

set_log_levels({"pymor": "ERROR"})


class Peer:
    """The 18 terms on an n × n grid, assembled by SciPy with one node pinned."""

    def __init__(self, n: int) -> None:
        square = np.arange(n * n).reshape(n, n)
        part = np.repeat([0, 1, 2], [n // 4, n // 2, n // 4])
        self._thetas, stiffness, loads, means = [], [], [], []
        for term, (region, axis) in enumerate(TERMS):
            # On right triangles, a derivative is the difference along one side of the square.
            inside = np.outer(part == region[0], part == region[1])
            starts = np.r_[square[inside], np.roll(square, -1, 1 - axis)[inside]]
            stops = np.roll(square, -1, axis).ravel()[starts]
            identity = scipy.sparse.eye_array(n * n, format="csr")
            derivative, area = n * (identity[stops] - identity[starts])[:, 1:], 0.5 / n**2
            stiffness.append(scipy.sparse.csc_matrix(area * derivative.T @ derivative))
            loads.append(area * np.outer(derivative.sum(axis=0), np.eye(2)[axis]))
            means.append(area * len(starts) * np.diag(np.eye(2)[axis]))
            self._thetas.append(GenericParameterFunctional(partial(_weight, term), {"mu": 5}))
        self._means = np.array(means)

        def affine(matrices: Sequence[np.ndarray]) -> LincombOperator:
            return LincombOperator([*map(NumpyMatrixOperator, matrices)], self._thetas)

        self._product = NumpyMatrixOperator(sum(stiffness))
        self._full = [
            StationaryModel(
                affine(stiffness),
                affine([-load[:, [axis]] for load in loads]),
                affine([load.T for load in loads]),
            )
            for axis in range(2)
        ]

    def train(self, points: Sequence[Mapping[str, float]], size: int) -> None:
        """Run pyMOR's weak greedy with its residual estimator."""
        sample = [self._parse(point) for point in points]
        reference = self._parse(dict(zip(NAMES, (0.25, 0.25, 0.75, 0.75, 0), strict=True)))
        coercivity = MinThetaParameterFunctional(self._thetas, reference)
        self._reduced = []
        for model in self._full:
            reductor = SimpleCoerciveRBReductor(
                model, product=self._product, coercivity_estimator=coercivity
            )
            self._reduced.append(rb_greedy(model, reductor, sample, max_extensions=size)["rom"])

    def tensor(self, point: Mapping[str, float]) -> np.ndarray:
        """The reduced tensor."""
        return self._compute(point, bound=False)[0]

    def bracket(self, point: Mapping[str, float]) -> tuple[np.ndarray, np.ndarray]:
        """The reduced tensor, and a bound on the error of each diagonal entry."""
        tensor, outputs = self._compute(point, bound=True)
        # pyMOR's estimate is |residual| / α, and the energy's error is at most |residual|² / α.
        alpha = min(_weights_at(*(point[name] for name in NAMES)))  # all are 1 at the reference
        return tensor, alpha * np.ravel([out["solution_error_estimate"] for out in outputs]) ** 2

    def tensors(self, mu: Mapping[str, np.ndarray]) -> np.ndarray:
        """A batch, as a user could write it on pyMOR's reduced matrices. pyMOR itself has none."""
        theta = np.transpose(_weights(*(mu[name] for name in NAMES)))
        tensors = np.tensordot(theta, self._means, 1)
        for axis, model in enumerate(self._reduced):
            parts = model.operator, model.rhs, model.output_functional
            terms = [np.array([term.matrix for term in part.operators]) for part in parts]
            for start in range(0, len(theta), CHUNK):
                span = slice(start, start + CHUNK)
                matrix, load, output = (np.tensordot(theta[span], t, 1) for t in terms)
                tensors[span, :, axis] += (output @ np.linalg.solve(matrix, load))[..., 0]
        return tensors

    def _compute(self, point: Mapping[str, float], bound: bool) -> tuple[np.ndarray, list[dict]]:
        wanted = {"output": True, "solution_error_estimate": bound, "mu": self._parse(point)}
        outputs = [model.compute(**wanted) for model in self._reduced]
        mean = np.tensordot(_weights_at(*(point[name] for name in NAMES)), self._means, 1)
        return mean + np.hstack([out["output"] for out in outputs]), outputs

    def _parse(self, point: Mapping[str, float]) -> Mu:
        return Mu(mu=[point[name] for name in NAMES])


def _weights(b1: Any, b2: Any, c1: Any, c2: Any, theta: Any) -> list[Any]:
    """The weight of each term, for numbers or arrays."""
    stretch = [
        [length / width for length, width in zip((b, c - b, 1 - c), WIDTHS, strict=True)]
        for b, c in ((b1, c1), (b2, c2))
    ]
    return [
        (1 + theta * (region == (1, 1)))
        * stretch[1 - axis][region[1 - axis]]
        / stretch[axis][region[axis]]
        for region, axis in TERMS
    ]


# pyMOR asks for each weight several times at a point, and should not pay for that.
_weights_at = lru_cache(maxsize=1)(_weights)


def _weight(term: int, mu: Mu) -> float:
    return _weights_at(*mu["mu"].tolist())[term]
