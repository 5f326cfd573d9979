"""Problems that are solved on a whole cell, and averaged over a part of it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from rb_dolfinx.core.errors import InputError
from rb_dolfinx.fullorder.problem import AnyProblem, coefficient_of, with_changed_coefficient


def averaged_over(problem: AnyProblem, phases: Iterable[int | str]) -> AnyProblem:
    """The problem whose tensor is ⟨A (I + ∇w)⟩ ⟨I + ∇w⟩⁻¹, with both means over some phases.

    Its correctors are those of a unit mean gradient over that inner part, and have zero mean there.
    ``solve(mu).correctors`` live on the whole mesh. The fields of `localize`, and those that a
    model keeps, hold the inner elements alone, in the order of the input.

    Raises:
        InputError: A phase does not exist, or the problem is not conduction in a fixed shape.
    """
    coefficient = coefficient_of(problem)
    if coefficient.kinematics.name != "conduction":
        raise InputError("Oversampling is available for conduction only.")
    if coefficient.motions or coefficient.stretching:
        raise InputError("Oversampling does not combine with a shape map.")
    inner = tuple(sorted({coefficient.domain.phase_number(phase) for phase in phases}))
    if not inner:
        raise InputError("Oversampling needs a phase to average over.")
    return with_changed_coefficient(problem, lambda whole: replace(whole, inner_phases=inner))
