"""The coefficient of materials that are given by phase, under a shape map or none."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from rb_dolfinx.cell.domain import Domain
from rb_dolfinx.cell.shape import Motion, Shape, motions_of
from rb_dolfinx.offline.coefficient import Coefficient, Law, discretization_degree
from rb_dolfinx.offline.positivity import unproven
from rb_dolfinx.offline.sampling import Sampler
from rb_dolfinx.offline.terms import AffineSum, FormulaField
from rb_dolfinx.online.errors import InputError
from rb_dolfinx.online.formula import ONE, Formula, fold, number, substitute
from rb_dolfinx.online.kinematics import Kinematics
from rb_dolfinx.online.parameters import Ranges, describe_point
from rb_dolfinx.online.parser import scope_of
from rb_dolfinx.online.program import Array, Program, Values
from rb_dolfinx.online.reduced import Guard, Weights
from rb_dolfinx.physics import algebra
from rb_dolfinx.physics.algebra import Terms
from rb_dolfinx.physics.material import COORDINATES, Material
from rb_dolfinx.physics.pieces import Pieces, find_pieces
from rb_dolfinx.physics.pullback import PullBack
from rb_dolfinx.runtime.parallel import joined, together

_FOLDED = "The shape map folds over: its Jacobian determinant is not positive"


def phasewise_coefficient(
    domain: Domain,
    kinematics: Kinematics,
    ranges: Ranges,
    materials: Mapping[int, Material],
    shape: Shape | None,
    degree: int,
) -> Coefficient:
    """Derive the coefficient, as an exact affine sum wherever its formulas show one."""
    motions = motions_of(shape, domain, scope_of(ranges))
    formulas = [formula for material in materials.values() for formula in material.formulas]
    located = any(formula.names.intersection(COORDINATES) for formula in formulas)
    pieces = find_pieces(domain, motions, discretization_degree(domain, degree, located), located)
    placed = {phase: m.substituted(pieces.coordinates) for phase, m in materials.items()}
    regions = [
        PullBack(kinematics, placed[phase], jacobian if motions else None)
        for phase, jacobian in zip(pieces.phases, pieces.jacobians, strict=True)
    ]
    admissibility = _Admissibility(domain, ranges, pieces, regions, motions)

    measure = np.eye(kinematics.strain.shape[1]) if motions else kinematics.strain
    symmetric = all(material.symmetric for material in materials.values())
    invertible = symmetric and len(measure) == kinematics.strains
    matrix: AffineSum | FormulaField | None = _separated(pieces, [r.terms for r in regions])
    inverse: AffineSum | FormulaField | None = None
    if matrix is None:
        matrix = _formula_field(ranges, pieces, regions, inverse=False)
        inverse = _formula_field(ranges, pieces, regions, inverse=True) if invertible else None
    elif invertible and admissibility.proven:
        inverse = _separated(pieces, [region.inverse_terms for region in regions])

    # Korn's inequality, ∫|∇u|² ≤ 2 ∫|sym ∇u|², needs a whole torus and exact periodicity.
    torus = not (domain.has_holes or domain.surface.seams or pieces.site_values)
    korn = None
    if len(measure) > kinematics.strains and torus:
        # It holds on the whole cell alone, so the material and the shape have separate minima.
        least = fold("min", dict.fromkeys(region.material_softness for region in regions))
        korn = 0.5 * least * fold("min", dict.fromkeys(region.distortion for region in regions))
    return Coefficient(
        domain=domain,
        kinematics=kinematics,
        ranges=ranges,
        degree=degree,
        quadrature=pieces.quadrature,
        measure=measure,
        matrix=matrix,
        inverse=inverse,
        law=_law(domain, kinematics, materials),
        symmetric=symmetric,
        pointwise=bool(pieces.site_values),
        check=admissibility.check,
        phasewise=not pieces.site_values,
        motions=motions,
        guards=admissibility.guards,
        softness=fold("min", [_relative_softness(ranges, pieces, regions, p) for p in materials]),
        korn=korn,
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
    ) -> None:
        self._comm, self._pieces, self.proven = domain.comm, pieces, True
        self._local: list[tuple[int, Guard]] = []
        uniform = [Guard(gap, _FOLDED) for motion in motions for gap in motion.clearances]
        for index, (phase, region) in enumerate(zip(pieces.phases, regions, strict=True)):
            message = f"The material of phase {domain.describe_phase(phase)} is not positive"
            guards = [Guard(formula, message) for formula in region.material.positive]
            for guard in [*guards, Guard(region.determinant, _FOLDED)]:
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
        self.guards = unproven(uniform, ranges)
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


def _separated(pieces: Pieces, regions: Sequence[Terms]) -> AffineSum | None:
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
    return AffineSum.of(result)


def _formula_field(
    ranges: Ranges, pieces: Pieces, regions: Sequence[PullBack], *, inverse: bool
) -> FormulaField:
    expansions = [f for region in regions for f in region.material.expansion or ()]
    typical = max([_at_centre(ranges, f, pieces) ** 2 for f in expansions], default=0.0) or 1.0
    matrices, scales = [], []
    for region in regions:
        thermal = region.kinematics.thermal
        shape = next(iter(region.terms.values())).shape
        matrix, size = algebra.join(region.terms, shape), shape[0] - thermal
        least = region.softness
        heat = least * typical
        if inverse:
            least = 1 / algebra.largest_eigenvalue(matrix[:size, :size])
            matrix, heat = algebra.join(region.inverse_terms, shape), typical / least
        matrices.append(matrix)
        scales.append([least] * size + [heat] * thermal)
    return FormulaField(pieces.quadrature, matrices, scales, pieces.site_values)


def _relative_softness(
    ranges: Ranges, pieces: Pieces, regions: Sequence[PullBack], phase: int
) -> Formula:
    """A phase's least stiffness at one of its points, over that at the centre of the range."""
    index = pieces.phases.index(phase)
    material = regions[index].material
    softness = substitute([material.softness(np.eye(material.size))], _first_site(pieces, index))[0]
    return softness / _at_centre(ranges, softness) if softness.names else ONE


def _law(domain: Domain, kinematics: Kinematics, materials: Mapping[int, Material]) -> Law:
    laws = [PullBack(kinematics, material, None).law for material in materials.values()]
    weights = list(dict.fromkeys(formula for law in laws for formula in law))
    zero = np.zeros((kinematics.strains, kinematics.loads))
    matrices = np.array([[law.get(weight, zero) for weight in weights] for law in laws])
    return Law(weights, matrices, np.searchsorted(list(materials), domain.phases)[:, None])


def _on_sites(pieces: Pieces, region: int, program: Program, mu: Values) -> Array:
    span = pieces.quadrature.regions[region]
    values = {name: array[span] for name, array in pieces.site_values.items()}
    return program(values | dict(mu), pieces.quadrature.weights[span].shape)[0]


def _first_site(pieces: Pieces, region: int) -> dict[str, Formula]:
    span, comm = pieces.quadrature.regions[region], pieces.quadrature.comm
    return {n: number(joined(comm, a[span][:1, 0])[0]) for n, a in pieces.site_values.items()}


def _at_centre(ranges: Ranges, formula: Formula, pieces: Pieces | None = None) -> float:
    sampler = Sampler(ranges)
    formula = formula if pieces is None else substitute([formula], _first_site(pieces, 0))[0]
    return float(Program([formula])(sampler.point(sampler.centre()[0]))[0])
