"""Which discretization solves a flow."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from rb_dolfinx.cell.boundary import LoadClass
from rb_dolfinx.fullorder.stokes.coefficient import FlowCoefficient
from rb_dolfinx.fullorder.stokes.discretization import FlowDiscretization
from rb_dolfinx.fullorder.stokes.images import ImageFlow
from rb_dolfinx.runtime.solver import Options


def flow_discretizations(
    coefficient: FlowCoefficient, classes: Sequence[LoadClass], options: Options | None
) -> list[Any]:
    """One for each class of loads. They lack the methods that only a definite problem has."""
    if coefficient.pores is None:
        return [ImageFlow(coefficient, options)]
    return [FlowDiscretization(coefficient, load_class, options) for load_class in classes]
