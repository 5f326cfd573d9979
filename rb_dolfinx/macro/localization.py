"""The strain and the stress inside one cell."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from mpi4py import MPI

import numpy as np

from rb_dolfinx.cell.geometry import Geometry, invert
from rb_dolfinx.core.archive import PathLike
from rb_dolfinx.core.arrays import Array, Values
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.core.parameters import Batch, real_array
from rb_dolfinx.formulas.program import Program
from rb_dolfinx.fullorder.problem import Problem, coefficient_of, fields_of
from rb_dolfinx.macro.deformed_cell import DeformedCell
from rb_dolfinx.macro.output import cell_means, write_arrays
from rb_dolfinx.online.fields import CellFields
from rb_dolfinx.online.kinematics import Kinematics
from rb_dolfinx.online.model import Model, parts_of


@dataclass(frozen=True)
class LocalFields:
    """Fields at the quadrature points of the deformed cell, whole on every rank.

    Nothing in it is collective.

    Attributes:
        points: The points, of shape ``(elements, points, dim)``.
        weights: Their volumes as fractions of the cell, so weighted sums are averages.
        phases: The phase of each element.
        strain: The total strain in Voigt order; for conduction, the gradient.
        stress: The stress; for conduction, the conductivity times the gradient.
    """

    points: Array
    weights: Array
    phases: np.ndarray
    strain: Array
    stress: Array
    _geometry: Geometry = field(repr=False)
    _kinematics: Kinematics = field(repr=False)

    def write(self, path: PathLike) -> None:
        """Write each element's phase, mean strain and mean stress to a .vtu file, for ParaView.

        Not collective: call it on one rank.

        Args:
            path: The file, whose name ends in .vtu.

        Raises:
            InputError: The name has another ending.
            FileError: The file cannot be written.
        """
        fields = {"strain": self.strain, "stress": self.stress}
        means = cell_means(self._kinematics, self.weights, fields)
        write_arrays(path, MPI.COMM_SELF, self._geometry, {}, {"phase": self.phases, **means})


def localize(
    source: Model | Problem,
    /,
    mu: Mapping[str, float] | None,
    strain: Any,
    *,
    temperature: float = 0.0,
    size: int | None = None,
) -> LocalFields:
    """The fields inside the cell under a macroscopic strain or gradient.

    The brackets bound the energy of their error, not their value at a point. Collective for a
    problem, but not for a model.

    Args:
        source: A model; or a problem, for the fields of a full solve.
        mu: A number for each parameter.
        strain: The mean strain in Voigt order, or the mean gradient.
        temperature: The temperature change, where there is thermal expansion.
        size: Use only this many of a model's basis functions.

    Returns:
        The strain and the stress at the quadrature points of the deformed cell.

    Raises:
        InputError: A parameter, the strain or the size is invalid, or there is a temperature but no
            thermal expansion.

    Example:
        >>> model = rb.train(rb.library.laminate())
        >>> fields = rb.localize(model, {"fraction": 0.5, "sigma": 3.0}, [0, 1])
        >>> flux = fields.stress[..., 1]  # uniform across the layers
        >>> print(flux.min().round(6), flux.max().round(6))
        1.5 1.5
    """
    if isinstance(source, Problem):
        if size is not None:
            raise InputError("size counts a model's basis functions, and a problem has none.")
        coefficient = coefficient_of(source)
        kinematics, point = coefficient.kinematics, coefficient.ranges.check_point(mu)
        load = _load(kinematics, strain, temperature)
        return _local_fields(fields_of(source.solve(mu)), kinematics, point, load, load)
    parts = parts_of(source)
    point, load = parts.ranges.check_point(mu), _load(parts.kinematics, strain, temperature)
    coordinates = parts.reduced_at(size).solutions(Batch(point, ())) @ load
    return _local_fields(parts.fields.get(), parts.kinematics, point, load, coordinates)


def require_thermal(kinematics: Kinematics) -> None:
    """Refuse a temperature where nothing expands."""
    if not kinematics.thermal:
        raise InputError("A temperature needs materials that have an `alpha`.")


def _load(kinematics: Kinematics, strain: Any, temperature: float) -> Array:
    strain, heat = real_array(strain, "strain"), real_array(temperature, "temperature")
    if strain.shape != (kinematics.strains,) or heat.ndim or not np.isfinite([*strain, heat]).all():
        raise InputError(
            f"Give {kinematics.strains} finite components of strain, and one temperature."
        )
    if heat:
        require_thermal(kinematics)
    return np.r_[strain, heat][: kinematics.loads]


def _local_fields(
    fields: CellFields, kinematics: Kinematics, mu: Values, load: Array, coordinates: Array
) -> LocalFields:
    corrector = np.tensordot(coordinates, fields.basis[: len(coordinates)], 1)
    cell = DeformedCell(replace(fields, basis=corrector[None]))
    shape, dim = cell.weights.shape, kinematics.dim
    amplitudes = cell.amplitudes(mu, 1)[0]
    moved = fields.points + np.tensordot(amplitudes, fields.displacements, 1)
    deformed = replace(cell.geometry, points=moved)

    uniform = (load @ kinematics.gradients).reshape(-1, dim)
    cells, strain = np.arange(shape[0]), np.empty((*shape, kinematics.strains))
    common = [np.broadcast_to(a, (len(cells), *a.shape)) for a in (amplitudes, np.ones(1), uniform)]
    for index, reference in enumerate(cell.reference):
        gradient = cell.corrector(cells, np.tile(reference, (len(cells), 1)), *common)[1]
        strain[:, index] = (uniform + gradient).reshape(len(cells), -1) @ kinematics.strain.T

    points = deformed.values(moved, cell.reference)
    coordinates_by_name = {f"y{axis}": points[..., axis] for axis in range(dim)}
    state = np.concatenate(
        [strain, np.broadcast_to(load[kinematics.strains :], (*shape, int(kinematics.thermal)))],
        axis=2,
    )
    stress = np.zeros_like(strain)
    for term, weight in enumerate(
        Program(fields.law_weights)({**mu, **coordinates_by_name}, shape)
    ):
        matrices = fields.law_matrices[fields.law_rows, term]
        stress += weight[..., None] * (matrices @ state[..., None])[..., 0]
    volumes = deformed.weights(*deformed.rule(fields.quadrature_degree))
    weights = volumes / abs(invert(fields.lattice)[1])
    return LocalFields(points, weights, fields.phases, strain, stress, deformed, kinematics)
