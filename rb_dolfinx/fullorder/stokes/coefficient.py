"""What `Stokes` hands to the solvers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from rb_dolfinx.core.arrays import Values
from rb_dolfinx.formulas.formula import Formula
from rb_dolfinx.formulas.program import Program
from rb_dolfinx.fullorder.coefficient import Coefficient
from rb_dolfinx.fullorder.stokes.pores import Pores


@dataclass(frozen=True, kw_only=True)
class FlowCoefficient(Coefficient):
    """A fluid in a cell. Each component of its velocity sees ``matrix``, of unit conductivity.

    The law has one weight, the inverse of the viscosity, and its matrices vanish in the solid.

    Attributes:
        fluid: The fluid's phases.
        pores: Those of the mesh; None for an image that is solved on its voxels.
    """

    fluid: tuple[int, ...]
    pores: Pores | None

    @property
    def length(self) -> float:
        """The size of the cell, which is the unit of length of the solves on a mesh."""
        return float(self.domain.lattice.volume ** (1 / self.domain.dim))

    @property
    def fluidity(self) -> Formula:
        """The inverse of the viscosity."""
        return self.law.weights[0]

    def fluidity_at(self, mu: Values) -> float:
        """Its value at one point."""
        return float(self._fluidity(mu)[0])

    @cached_property
    def _fluidity(self) -> Program:
        return Program([self.fluidity])
