"""Slow viscous flow through the pores of a cell: -ν Δw + ∇p = e and div w = 0."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np

from rb_dolfinx.cell.cell import Cell, domain_of
from rb_dolfinx.cell.domain import Domain
from rb_dolfinx.cell.shape import Breakpoints, Displacements
from rb_dolfinx.core.arrays import Values
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.core.parameters import Ranges
from rb_dolfinx.formulas.formula import Formula
from rb_dolfinx.formulas.intervals import unproven
from rb_dolfinx.formulas.parser import scope_of
from rb_dolfinx.formulas.weights import Guard, Weights
from rb_dolfinx.fullorder.coefficient import Law
from rb_dolfinx.fullorder.problem import Problem
from rb_dolfinx.fullorder.stokes.coefficient import FlowCoefficient
from rb_dolfinx.fullorder.stokes.pores import find_pores
from rb_dolfinx.online.kinematics import Kinematics
from rb_dolfinx.physics import algebra
from rb_dolfinx.physics.base import Parameters, notice_unused
from rb_dolfinx.physics.material import Material, parse_array
from rb_dolfinx.physics.phasewise import phasewise_coefficient
from rb_dolfinx.runtime.parallel import notify


class Stokes(Problem):
    """The cell problem of a permeability. Collective.

    The tensor is the permeability over the viscosity, in the cell's units: the mean velocity over
    the whole cell is minus the tensor times the pressure gradient. The ``correctors`` of a solve
    are the velocities under a unit force along each axis. The fluid sticks to every wall.

    Args:
        cell: The cell.
        fluid: The fluid's phase or phases, by number or name. By default, all that is meshed.
        viscosity: A number, or a formula in the parameters.
        parameters: The range ``(low, high)`` of each parameter.
        shape: How the cell's shape depends on the parameters: `Breakpoints` or `Displacements`.

    Raises:
        InputError: A phase is unknown, the cell has no wall, the viscosity is not positive
            somewhere in the range, or the shape folds over.

    Example:
        >>> cell = rb.Cell.from_voxels([[0, 1], [0, 1]])  # two layers, normal to y1
        >>> shape = rb.Breakpoints({1: {0.5: "h"}})
        >>> slit = rb.Stokes(cell, fluid=0, parameters={"h": (0.1, 0.9)}, shape=shape)
        >>> slit.solve({"h": 0.6}).tensor.diagonal().round(6)  # h³ / 12 along the slit
        array([0.018, 0.   ])
    """

    def __init__(
        self,
        cell: Cell,
        *,
        fluid: int | str | Iterable[int | str] | None = None,
        viscosity: float | str = 1,
        parameters: Parameters | None = None,
        shape: Breakpoints | Displacements | None = None,
    ) -> None:
        domain, ranges = domain_of(cell), Ranges(parameters)
        if domain.boundary not in ("periodic", "mirror"):
            raise InputError(
                f'Stokes flow takes boundary="periodic" or "mirror", not "{domain.boundary}".'
            )
        if not isinstance(shape, Breakpoints | Displacements | None):
            raise InputError(
                "The shape of a Stokes problem is Breakpoints or Displacements, and has no "
                f"Stretch. It cannot be {shape!r}."
            )
        phases = _fluid_phases(domain, fluid)
        formula, guards = _viscosity(viscosity, ranges)
        build = partial(_flow_coefficient, ranges, phases, formula, guards)
        coefficient = build(domain, shape)
        super().__init__(cell, coefficient, None, build)
        notice_unused(coefficient)
        for notice in coefficient.pores.notices if coefficient.pores else ():
            notify(domain.comm, notice)


def _flow_coefficient(
    ranges: Ranges,
    fluid: tuple[int, ...],
    viscosity: Formula,
    guards: list[Guard],
    domain: Domain,
    shape: Breakpoints | Displacements | None,
) -> FlowCoefficient:
    # The pressure is a scalar whose gradient is the load, as a temperature's is.
    kinematics = Kinematics("stokes", domain.dim, np.eye(domain.dim))
    unit = dict.fromkeys(domain.fractions, Material.of(algebra.lift(np.eye(domain.dim))))
    plain = phasewise_coefficient(domain, kinematics, ranges, unit, shape, 2)
    guarded, wet = Weights([], guards), np.isin([*domain.fractions], fluid)

    def check(mu: Values) -> None:
        if guards:
            guarded.at(dict(mu))
        plain.check(mu)

    own: dict[str, Any] = {field.name: getattr(plain, field.name) for field in fields(plain)}
    own["law"] = Law([1 / viscosity], wet[:, None, None, None] * np.eye(domain.dim))
    own |= {"check": check, "guards": [*plain.guards, *guards]}
    on_voxels = domain.voxels is not None and shape is None
    pores = None if on_voxels else find_pores(domain.meshed, fluid)
    return FlowCoefficient(**own, fluid=fluid, pores=pores)


def _fluid_phases(domain: Domain, fluid: Any) -> tuple[int, ...]:
    several = isinstance(fluid, Iterable) and not isinstance(fluid, str)
    keys = domain.fractions if fluid is None else fluid if several else [fluid]
    try:
        phases = sorted({domain.phase_number(key) for key in keys})
    except TypeError:
        phases = []
    if not phases:
        raise InputError(f"fluid must be a phase or a list of phases, not {fluid!r}.")
    if len(phases) == len(domain.fractions) and not domain.has_holes:
        raise InputError(
            "The fluid fills the cell and meets no wall, so its permeability is infinite. Name "
            "the fluid's phases with `fluid`, or leave the solid out of the mesh."
        )
    return tuple(phases)


def _viscosity(source: Any, ranges: Ranges) -> tuple[Formula, list[Guard]]:
    """The formula, and the check of its sign if that could not be proven."""
    try:
        formula = parse_array(source, scope_of(ranges), [()]).item()
    except InputError as error:
        raise InputError(f"The viscosity, a formula in the parameters alone: {error}") from None
    if formula.op == "number" and formula.value <= 0:
        raise InputError(f"The viscosity must be positive, not {source!r}.")
    return formula, unproven([Guard(formula, "The viscosity is not positive")], ranges)
