"""The paper's cell in pyMOR: one coercive reduced model for each direction."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import scipy.sparse
from pymor.algorithms.greedy import rb_greedy
from pymor.core.logger import set_log_levels
from pymor.models.basic import StationaryModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import GenericParameterFunctional, MinThetaParameterFunctional
from pymor.reductors.coercive import CoerciveRBReductor

NAMES = ("b1", "b2", "c1", "c2", "theta")
WIDTHS = (0.25, 0.5, 0.25)

set_log_levels({"pymor": "ERROR"})


class Peer:
    """The 18 terms on an n × n grid, assembled by SciPy with one node pinned."""

    def __init__(self, n: int) -> None:
        square = np.arange(n * n).reshape(n, n)
        part = np.repeat([0, 1, 2], [n // 4, n // 2, n // 4])
        self._thetas, stiffness, loads, means = [], [], [], []
        for region, axis in itertools.product(np.ndindex(3, 3), range(2)):
            # On right triangles, a derivative is the difference along one side of the square.
            inside = np.outer(part == region[0], part == region[1])
            starts = np.r_[square[inside], np.roll(square, -1, 1 - axis)[inside]]
            stops = np.roll(square, -1, axis).ravel()[starts]
            identity = scipy.sparse.eye_array(n * n, format="csr")
            derivative, area = n * (identity[stops] - identity[starts])[:, 1:], 0.5 / n**2
            stiffness.append(scipy.sparse.csc_matrix(area * derivative.T @ derivative))
            loads.append(area * np.outer(derivative.sum(axis=0), np.eye(2)[axis]))
            means.append(area * len(starts) * np.diag(np.eye(2)[axis]))
            self._thetas.append(GenericParameterFunctional(_weight(region, axis), {"mu": 5}))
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
            reductor = CoerciveRBReductor(
                model, product=self._product, coercivity_estimator=coercivity
            )
            self._reduced.append(rb_greedy(model, reductor, sample, max_extensions=size)["rom"])

    def tensor(self, point: Mapping[str, float], bound: bool = False) -> np.ndarray:
        """The reduced tensor, computing the error estimates too if asked."""
        mu = self._parse(point)
        mean = np.tensordot([theta.evaluate(mu) for theta in self._thetas], self._means, 1)
        wanted = {"output": True, "solution_error_estimate": bound, "mu": mu}
        return mean + np.hstack([model.compute(**wanted)["output"] for model in self._reduced])

    def _parse(self, point: Mapping[str, float]) -> object:
        return self._full[0].parameters.parse([point[name] for name in NAMES])


def _weight(region: tuple[int, ...], axis: int) -> Callable[[Mapping[str, np.ndarray]], float]:
    def weight(mu: Mapping[str, np.ndarray]) -> float:
        values = mu["mu"].tolist()

        def stretch(k: int) -> float:
            knots = (0, values[k], values[2 + k], 1)
            return (knots[region[k] + 1] - knots[region[k]]) / WIDTHS[region[k]]

        return (1 + values[4] * (region == (1, 1))) * stretch(1 - axis) / stretch(axis)

    return weight
