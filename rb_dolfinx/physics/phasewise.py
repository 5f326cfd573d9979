"""The coefficient of materials that are given by phase, under a shape map or none."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from rb_dolfinx.cell.domain import Domain
from rb_dolfinx.cell.shape import Motion, motions_of
from rb_dolfinx.core.arrays import Array, Values
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.core.names import COORDINATES
from rb_dolfinx.core.parameters import Ranges, describe_point
from rb_dolfinx.core.sampling import Sampler
from rb_dolfinx.formulas.formula import ONE, ZERO, Formula, fold, number, substitute
from rb_dolfinx.formulas.intervals import unproven
from rb_dolfinx.formulas.parser import scope_of
from rb_dolfinx.formulas.program import Program
from rb_dolfinx.formulas.weights import Guard, Weights
from rb_dolfinx.fullorder.coefficient import VOID_ADVICE, Coefficient, Law, discretization_degree
from rb_dolfinx.fullorder.stretching import Stretching
from rb_dolfinx.fullorder.terms import AffineSum, FormulaField
from rb_dolfinx.online.kinematics import Kinematics
from rb_dolfinx.physics import algebra
from rb_dolfinx.physics.algebra import Terms
from rb_dolfinx.physics.grains import pull_back
from rb_dolfinx.physics.material import Material
from rb_dolfinx.physics.pieces import Pieces, find_pieces, phases_as_pieces
from rb_dolfinx.physics.pullback import PullBack
from rb_dolfinx.physics.resolution import notice_unresolved_materials
from rb_dolfinx.physics.stretch import ShapeMap, before_stretch, split_shape, stretched_pull_backs
from rb_dolfinx.runtime.parallel import joined, together

_FOLDED = "The shape map folds over: its Jacobian determinant is not positive"


def phasewise_coefficient(
    domain: Domain,
    kinematics: Kinematics,
    ranges: Ranges,
    materials: Mapping[int, Material],
    shape: ShapeMap | None,
    degree: int,
) -> Coefficient:
    """Derive the coefficient, as an exact affine sum wherever its formulas show one."""
    moving, stretching = split_shape(shape, domain, kinematics, ranges)
    motions = [] if moving is None else motions_of(moving, domain.meshed, scope_of(ranges))
    law = _law(kinematics, materials)
    if stretching:
        materials = {p: before_stretch(m, stretching) for p, m in materials.items()}
    located = {
        phase: material
        for phase, material in materials.items()
        if any(formula.names.intersection(COORDINATES) for formula in material.formulas)
    }
    if plain := not (motions or located):
        pieces = phases_as_pieces(domain, degree)
    else:
        rule = discretization_degree(domain.meshed, degree, bool(located))
        pieces = find_pieces(domain.meshed, motions, rule, bool(located))
    placed = {**materials, **{p: m.substituted(pieces.coordinates) for p, m in located.items()}}
    jacobians = (jacobian if motions else None for jacobian in pieces.jacobians)
    pairs = zip(pieces.phases, jacobians, strict=True)
    if stretching:
        regions = stretched_pull_backs(stretching, placed, pairs)
    else:
        regions = [pull_back(kinematics, placed[phase], jacobian) for phase, jacobian in pairs]
    admissibility = _Admissibility(domain, ranges, pieces, regions, motions, stretching)
    if located:
        notice_unresolved_materials(domain.meshed, ranges, located, motions, rule)

    semidefinite = bool(motions) and kinematics.has_rotations
    symmetric = all(material.symmetric for material in materials.values())
    invertible = symmetric and not semidefinite
    matrix: AffineSum | FormulaField
    inverse: AffineSum | FormulaField | None
    if (terms := _separated(pieces, [region.terms for region in regions])) is None:
        matrix = _formula_field(pieces, regions, inverse=False)
        inverse = _formula_field(pieces, regions, inverse=True) if invertible else None
    else:
        inverses = None
        if invertible and admissibility.proven:
            inverses = _separated(pieces, [region.inverse_terms for region in regions])
        matrix, inverse = AffineSum.of(terms), AffineSum.of(inverses) if inverses else None

    # Korn's inequality, ∫|∇u|² ≤ 2 ∫|sym ∇u|², needs a whole torus and exact periodicity.
    # Fields that are reflected, or continued by zero, have both.
    torus, korn = not (domain.has_holes or pieces.site_values or domain.boundary == "neumann"), None
    if semidefinite and torus and not domain.meshed.surface.seams:
        # It holds on the whole cell alone, so the material and the shape have separate minima.
        least = fold("min", dict.fromkeys(region.material_softness for region in regions))
        korn = 0.5 * least * fold("min", dict.fromkeys(region.distortion for region in regions))
    return Coefficient(
        domain=domain,
        kinematics=kinematics,
        ranges=ranges,
        degree=degree,
        make_quadrature=lambda: pieces.quadrature,
        matrix=matrix,
        inverse=inverse,
        law=law,
        symmetric=symmetric,
        pointwise=bool(pieces.site_values),
        check=admissibility.check,
        whole_gradient=bool(motions),
        phasewise=not pieces.site_values,
        by_phase=plain,
        motions=motions,
        guards=admissibility.guards,
        softness=_relative_softness(ranges, pieces, regions),
        korn=korn,
        stretching=stretching,
    )


class _Admissibility:
    """The checks that the materials are positive and that the shape does not fold.

    Attributes:
        guards: The conditions on the parameters that could not be proven over the range.
        proven: Whether those imply all the others, which vary from point to point.
    """

    def __init__(
        self,
        domain: Domain,
        ranges: Ranges,
        pieces: Pieces,
        regions: Sequence[PullBack],
        motions: Sequence[Motion],
        stretching: Stretching | None,
    ) -> None:
        self._comm, self._pieces, self.proven = domain.comm, pieces, True
        self._local: list[tuple[int, Guard]] = []
        uniform = [Guard(gap, _FOLDED) for motion in motions for gap in motion.clearances]
        for index, (phase, region) in enumerate(zip(pieces.phases, regions, strict=True)):
            message = f"The material of phase {domain.describe_phase(phase)} is not positive"
            if not region.material.terms:
                raise InputError(f"{message}: it is zero. {VOID_ADVICE}")
            guards = [Guard(formula, message) for formula in region.material.positive]
            for guard in [*guards, Guard(region.determinant, _FOLDED)]:
                if guard.formula.op == "number":
                    _require_positive(guard)
                    continue
                if guard.formula.names.isdisjoint(pieces.site_values):
                    uniform.append(guard)
                    continue
                self._local.append((index, guard))
                parts = algebra.separate(guard.formula, pieces.site_values.keys())
                if parts is None or len(parts) > 1:
                    self.proven = False
                else:  # a product: the factor in the parameters must keep its sign
                    (factor,) = parts
                    uniform.append(
                        Guard(factor * (_at_centre(ranges, factor) or 1.0), guard.message)
                    )
        for guard in uniform:
            _require_positive(guard)
        self.guards = [*unproven(uniform, ranges), *(stretching.guards if stretching else ())]
        self._weights = Weights([], self.guards)
        self._programs = [Program([guard.formula]) for _, guard in self._local]
        sampler = Sampler(ranges)
        for point in sampler.survey(32, corners=32) if self._local else ():
            self.check(sampler.point(point))

    def check(self, mu: Values) -> None:
        """Raise unless the cell is admissible at one point."""
        with together(self._comm):
            if self.guards:
                self._weights.at(dict(mu))
            for (region, guard), program in zip(self._local, self._programs, strict=True):
                values = _on_sites(self._pieces, region, program, mu)
                if not (np.isfinite(values) & (values > 0)).all():
                    where = f" at {describe_point(mu)}" if mu else ""
                    raise InputError(f"{guard.message} in part of the cell{where}.")


def _require_positive(guard: Guard) -> None:
    """Refuse a condition that fails whatever the parameters are."""
    if guard.formula.op == "number" and guard.formula.value <= 0:
        raise InputError(f"{guard.message}.")


def _separated(pieces: Pieces, regions: Sequence[Terms]) -> list[Terms] | None:
    """The terms with their dependence on the place moved into the matrices, if it can be."""
    result = []
    for index, terms in enumerate(regions):
        fields: dict[Formula, Array] = {}
        for formula, matrix in terms.items():
            parts = algebra.separate(formula, pieces.site_values.keys())
            if parts is None:
                return None
            for weight, local in parts.items():
                values = (
                    np.full((1, 1), local.value)
                    if local.op == "number"
                    else _on_sites(pieces, index, Program([local]), {})
                )
                fields[weight] = values[..., None, None] * matrix + fields.get(weight, 0.0)
        result.append(fields)
    return result


def _formula_field(pieces: Pieces, regions: Sequence[PullBack], *, inverse: bool) -> FormulaField:
    matrices, scales = [], []
    for index, region in enumerate(regions):
        thermal = region.kinematics.thermal
        shape = next(iter(region.terms.values())).shape
        matrix, size = algebra.join(region.terms, shape), shape[0] - thermal
        least, expansion = region.softness, _squared_expansion(pieces, index, region.material)
        heat = least * expansion
        if inverse:
            least = 1 / algebra.largest_eigenvalue(matrix[:size, :size])
            matrix, heat = algebra.join(region.inverse_terms, shape), expansion / least
        matrices.append(matrix)
        scales.append([least] * size + [heat] * thermal)
    thermal = regions[0].kinematics.thermal
    return FormulaField(pieces.quadrature, matrices, scales, pieces.site_values, thermal)


def _squared_expansion(pieces: Pieces, region: int, material: Material) -> Formula:
    """The size of a region's expansion, which follows the parameters wherever they take it.

    Other points of the region count too, so that it does not vanish where the expansion changes
    sign in space.
    """
    squares = dict.fromkeys(entry * entry for entry in material.expansion or [ZERO])
    own = fold("max", squares)
    if own.names.isdisjoint(pieces.site_values):
        return own
    others = [substitute([own], site)[0] for site in _some_sites(pieces, region, 16)]
    return fold("max", [own, *others])


def _relative_softness(ranges: Ranges, pieces: Pieces, regions: Sequence[PullBack]) -> Formula:
    """The least, over the phases, of the stiffness at one point over that at the range's centre."""
    firsts = {phase: index for index, phase in reversed([*enumerate(pieces.phases)])}
    found: dict[Formula, None] = {}
    for index in sorted(firsts.values()):
        material = regions[index].material
        first, *others = material.terms
        softness = material.softness(np.eye(material.size)) if others else first
        if not softness.names.isdisjoint(pieces.site_values):
            softness = substitute([softness], _some_sites(pieces, index, 1)[0])[0]
        found[softness] = None
    return fold("min", [f / _at_centre(ranges, f) if f.names else ONE for f in found])


def _law(kinematics: Kinematics, materials: Mapping[int, Material]) -> Law:
    laws = [pull_back(kinematics, material, None).law for material in materials.values()]
    across = [
        {formula: a[:, : kinematics.loads] for formula, a in material.across.items()}
        for material in materials.values()
        if material.across is not None
    ]
    weights = list(dict.fromkeys(formula for law in [*laws, *across] for formula in law))
    zero = np.zeros((kinematics.strains, kinematics.loads))

    def table(rows: Sequence[Terms]) -> Array:
        return np.array([[law.get(weight, zero) for weight in weights] for law in rows])

    return Law(weights, table(laws), across=table(across) if len(across) == len(laws) else None)


def _on_sites(pieces: Pieces, region: int, program: Program, mu: Values) -> Array:
    span = pieces.quadrature.regions[region]
    values = {name: array[span] for name, array in pieces.site_values.items()}
    return program(values | dict(mu), pieces.quadrature.weights[span].shape)[0]


def _some_sites(pieces: Pieces, region: int, count: int) -> list[dict[str, Formula]]:
    """The site values of ``count`` points that are spread over a region, alike on all ranks."""

    def spread(rows: Array) -> Array:
        return rows[np.linspace(0, len(rows) - 1, min(count, len(rows))).astype(int)]

    span, comm = pieces.quadrature.regions[region], pieces.quadrature.comm
    local = np.transpose([spread(values[span].ravel()) for values in pieces.site_values.values()])
    rows = spread(joined(comm, local))
    return [dict(zip(pieces.site_values, map(number, row), strict=True)) for row in rows]


def _at_centre(ranges: Ranges, formula: Formula) -> float:
    sampler = Sampler(ranges)
    return float(Program([formula])(sampler.point(sampler.centre()[0]))[0])
