"""The coefficient of an affine sum that the user wrote out in UFL."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl

from rb_dolfinx.cell.mesh_domain import MeshDomain
from rb_dolfinx.cell.shape import evaluate, lives_on
from rb_dolfinx.core.arrays import Array, Values
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.core.parameters import Ranges, describe_point, real_array
from rb_dolfinx.core.sampling import Sampler
from rb_dolfinx.formulas.formula import Formula
from rb_dolfinx.formulas.intervals import is_positive
from rb_dolfinx.formulas.parser import parse, scope_of
from rb_dolfinx.fullorder.coefficient import VOID_ADVICE, Coefficient, Law, discretization_degree
from rb_dolfinx.fullorder.terms import AffineSum, Quadrature
from rb_dolfinx.online.kinematics import Kinematics
from rb_dolfinx.physics import algebra
from rb_dolfinx.physics.material import definite, nearly_symmetric
from rb_dolfinx.physics.resolution import notice_unresolved_terms
from rb_dolfinx.runtime.parallel import anywhere, joined, together

_MAX_REGIONS = 200


def written_coefficient(
    domain: MeshDomain, kinematics: Kinematics, ranges: Ranges, terms: Any, degree: int
) -> Coefficient:
    """Evaluate each term at the quadrature points, and find where it is zero or constant."""
    try:
        pairs = [(formula, expression) for formula, expression in terms]
    except (TypeError, ValueError):
        pairs = []
    if not pairs:
        raise InputError("terms must be a list of one or more (formula, expression) pairs.")
    formulas = [parse(formula, scope_of(ranges)) for formula, _ in pairs]
    for _, expression in pairs:
        _check_term(domain, expression)
    varying = any(_varies(expression) for _, expression in pairs)
    rule = discretization_degree(domain, degree, varying)
    values = [_matrices(domain, kinematics, expression, rule) for _, expression in pairs]
    fields = algebra.merge(zip(formulas, values, strict=True))
    comm = domain.comm
    sampler = Sampler(ranges)
    survey = [sampler.point(point) for point in sampler.survey(8, corners=32)]
    # Each term is judged alone, since a weight may be large only where no survey looks.
    uneven = (a[(a != a.swapaxes(2, 3)).any(axis=(2, 3))] for a in fields.values())
    skew = not all(nearly_symmetric(a, kinematics.has_rotations) for a in uneven)
    symmetric = not anywhere(comm, skew)
    if symmetric:
        fields = {formula: (a + a.swapaxes(2, 3)) / 2 for formula, a in fields.items()}
    elif kinematics.has_rotations:
        raise InputError("The terms of a stiffness must be symmetric.")

    quadrature, regions = _regions(domain, fields, rule)
    if not all(regions):
        raise InputError(
            f"The material is not positive in part of the cell: it is zero there. {VOID_ADVICE}"
        )
    matrix = AffineSum.of(regions)

    def check(mu: Values) -> None:
        field = matrix.at(mu)
        with together(comm):
            if not all(map(definite, field.values())):
                where = f" at {describe_point(mu)}" if mu else ""
                raise InputError(f"The material is not positive in part of the cell{where}.")

    for mu in survey:
        check(mu)
    weighted = [(f, expression) for f, (_, expression) in zip(formulas, pairs, strict=True)]
    notice_unresolved_terms(domain, ranges, weighted, rule, partial(_on_strain, kinematics))

    # Where each place has a single term, the inverse is affine too.
    inverse = None
    if all(len(r) == 1 and is_positive(next(iter(r)), ranges) for r in regions):
        inverse = AffineSum.of([{1 / f: _inverse(a) for f, a in r.items()} for r in regions])
    return Coefficient(
        domain=domain,
        kinematics=kinematics,
        ranges=ranges,
        degree=degree,
        make_quadrature=lambda: quadrature,
        matrix=matrix,
        inverse=inverse,
        law=_law(fields),
        symmetric=symmetric,
        pointwise=anywhere(comm, [a.shape[:2] != (1, 1) for r in regions for a in r.values()]),
        check=check,
    )


def _check_term(domain: MeshDomain, expression: Any) -> None:
    if not isinstance(expression, ufl.core.expr.Expr):
        return
    if not lives_on(expression, domain.mesh):
        raise InputError("The UFL expression of a term must be on the cell's mesh.")
    if isinstance(expression, ufl.classes.Condition):
        raise InputError("A term is a condition. Write ufl.conditional(condition, 1, 0).")
    if ufl.algorithms.extract_arguments(expression):
        raise InputError("A term is the coefficient alone, without trial or test functions.")


def _varies(expression: Any) -> bool:
    is_ufl = isinstance(expression, ufl.core.expr.Expr)
    return is_ufl and ufl.algorithms.estimate_total_polynomial_degree(expression) > 0


def _matrices(domain: MeshDomain, kinematics: Kinematics, expression: Any, rule: int) -> Array:
    """A term as a matrix on the strain, at each quadrature point."""
    reference = domain.geometry.rule(rule)[0]
    sites = (len(domain.geometry.cells), len(reference))
    if not isinstance(expression, ufl.core.expr.Expr):
        constant = real_array(expression, "A term that is no UFL expression")
        values = np.broadcast_to(constant, (*sites, *constant.shape))
    else:
        values = evaluate(domain.mesh, expression, reference)
    if anywhere(domain.comm, ~np.isfinite(values)):
        raise InputError("A term is not finite in part of the cell.")
    return _on_strain(kinematics, values)


def _on_strain(kinematics: Kinematics, values: Array) -> Array:
    """A term's values at some points of some cells, as matrices on the strain."""
    size, shape, gradients = kinematics.strains, values.shape[2:], kinematics.gradients
    if shape == (size, size):
        return values
    if shape == () and not kinematics.has_rotations:
        return values[..., None, None] * np.eye(size)
    if shape == (kinematics.components, kinematics.dim) * 2:
        return (
            gradients @ values.reshape(*values.shape[:2], *[gradients.shape[1]] * 2) @ gradients.T
        )
    other = "a tensor of rank 4" if kinematics.has_rotations else "a scalar"
    raise InputError(f"A term must be {other} or a {size} x {size} matrix; one has shape {shape}.")


def _regions(
    domain: MeshDomain, fields: dict[Formula, Array], rule: int
) -> tuple[Quadrature, Sequence[dict[Formula, Array]]]:
    """Group the cells by phase and by the terms that act in them."""
    comm = domain.comm
    keys = np.column_stack([domain.phases, *(a.any(axis=(1, 2, 3)) for a in fields.values())])
    kinds = np.unique(joined(comm, np.unique(keys, axis=0)), axis=0)
    labels = np.unique(np.r_[kinds, keys], axis=0, return_inverse=True)[1].ravel()[len(kinds) :]
    if len(kinds) > _MAX_REGIONS:
        kinds, labels = kinds.any(axis=0, keepdims=True), 0 * labels
    quadrature = Quadrature(domain, rule, labels, len(kinds))
    regions = []
    for kind, span in zip(kinds, quadrature.regions, strict=True):
        region = {}
        for active, (formula, values) in zip(kind[1:], fields.items(), strict=True):
            if active:
                part = values[quadrature.cells[span]]
                first = joined(comm, part[:1, :1])[:1]
                region[formula] = part if anywhere(comm, part != first) else first
        regions.append(region)
    return quadrature, regions


def _law(fields: dict[Formula, Array]) -> Law:
    table = np.stack(list(fields.values()), axis=2)
    sites, entry = table.shape[:2], table.shape[2:]
    rows, index = np.unique(table.reshape(-1, math.prod(entry)), axis=0, return_inverse=True)
    return Law(list(fields), rows.reshape(-1, *entry), index.reshape(sites))


def _inverse(matrices: Array) -> Array:
    inverse = np.linalg.inv(matrices)
    return (inverse + inverse.swapaxes(2, 3)) / 2
