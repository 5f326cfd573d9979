"""A reduced problem as tasks for the C kernel."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import accumulate

import numpy as np

from rb_dolfinx.core.errors import InputError
from rb_dolfinx.formulas.derivatives import differentiate, differentiate_by_orders, inward_sides
from rb_dolfinx.formulas.formula import ZERO, Formula
from rb_dolfinx.kernel.bounds import FluxBound, ResidualBound
from rb_dolfinx.kernel.compiled.packing import pack_bordered, pack_formulas, pack_residual
from rb_dolfinx.kernel.compiled.tables import (
    TILE,
    Bordered,
    Code,
    Derivatives,
    Layout,
    Residual,
    Task,
)
from rb_dolfinx.kernel.reduced import ReducedProblem


def has_tables(reduced: ReducedProblem) -> bool:
    """Whether the C kernel knows this kind of bound."""
    return type(reduced.bound) in (FluxBound, ResidualBound)


class Tasks:
    """The tasks of one problem, each packed when it is first asked for. They share their tables.

    Args:
        names: The parameters, in the order in which the kernel gets their values.
    """

    def __init__(self, reduced: ReducedProblem, names: Sequence[str]) -> None:
        if not has_tables(reduced):
            raise InputError(f"A model with a {type(reduced.bound).__name__} has no kernel in C.")
        self._reduced, self._names = reduced, names
        self._primal, self._position = pack_bordered(reduced.primal)

    @cached_property
    def tensor(self) -> Task:
        """The task that gives the tensor."""
        return self._task(self._theta, results=1)

    @cached_property
    def bracket(self) -> Task:
        """The task that gives the tensor and the gap below it."""
        reduced, bound = self._reduced, self._reduced.bound
        weights = self._weights([*reduced.theta, *reduced.phi])
        if isinstance(bound, FluxBound):
            return self._task(weights, results=2, dual=pack_bordered(bound.dual)[0])
        pairs = zip(*bound.arrays(), strict=True)
        sides = [pack_residual(residuals, errors, self._position) for residuals, errors in pairs]
        return self._task(weights, results=2, sides=sides)

    @cached_property
    def load_bracket(self) -> Task:
        """The same for the loads' energies, before any quotient is taken."""
        return replace(self.bracket, loads=self._reduced.primal.border)

    def gradient(self, upper_ends: Mapping[str, float], *, by_orders: bool) -> Task:
        """The task that gives the slopes. The rule of orders is long, and seldom needed."""
        theta, names = self._reduced.theta, self._names
        output = np.full((len(names), len(theta)), -1)
        slopes: list[Formula] = []
        others: list[Formula] = []
        for row, (name, side) in zip(output, inward_sides(names, upper_ends).items(), strict=True):
            found = {q: s for q, s in enumerate(differentiate(theta, name, side)) if s is not ZERO}
            row[list(found)] = len(slopes) + np.arange(len(found))
            slopes += found.values()
            if by_orders:
                others += differentiate_by_orders([theta[q] for q in found], name, side)
        fallback = pack_formulas(others, names) if by_orders else None
        derivatives = Derivatives(output, pack_formulas(slopes, names), fallback)
        return self._task(self._theta, results=len(self._names), derivatives=derivatives)

    @cached_property
    def _theta(self) -> Code:
        return self._weights(self._reduced.theta)

    def _weights(self, formulas: Sequence[Formula]) -> Code:
        return pack_formulas([*formulas, *(g.formula for g in self._reduced.guards)], self._names)

    def _task(
        self,
        weights: Code,
        results: int,
        dual: Bordered | None = None,
        sides: Sequence[Residual] = (),
        derivatives: Derivatives | None = None,
    ) -> Task:
        reduced, primal, loads = self._reduced, self._primal, self._reduced.primal.border
        sums = [primal, dual] if dual else [primal]
        rules = [derivatives.chain_rule, derivatives.by_orders] if derivatives else []
        rows = max(bordered.rows for bordered in sums)
        solutions = primal.rows * loads if sides or derivatives else 0
        lengths = {
            "point": len(self._names),
            "slots": 1 + max(code.code[:, 1].max(initial=0) for code in (weights, *rules) if code),
            "weights": weights.outputs,
            "magnitudes": weights.outputs,
            "allowance": rows,
            "matrix": 1 + max(bordered.matrix.place.max() for bordered in sums),
            "scaled": TILE * rows,
            "inverse": rows,
            "x": solutions,
            "z": 0 if primal.symmetric else solutions,
            "image": max([solutions, *(side.rank * loads for side in sides)]),
            "missed": primal.rows if sides else 0,
            "slopes": sum(code.outputs for code in rules if code),
            "spare": loads**2,
            "result": max(results, 2) * loads**2,
        }
        starts = accumulate(map(int, lengths.values()), initial=0)
        return Task(
            parameters=len(self._names),
            loads=reduced.rows,
            oversampled=reduced.oversampled * reduced.rows,
            guards=len(reduced.guards),
            results=results,
            scale=float(reduced.scale),
            interpolation_error=float(reduced.interpolation_error),
            limits=None,
            weights=weights,
            primal=primal,
            dual=dual,
            residual=sides[0] if sides else None,
            adjoint=sides[1] if len(sides) > 1 else None,
            derivatives=derivatives,
            at=Layout(**dict(zip([*lengths, "length"], starts, strict=True))),
        )
