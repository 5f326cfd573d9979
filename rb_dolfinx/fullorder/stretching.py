"""From the results on a cell to those on the same cell after a stretch.

Discretizations and certificates never see the stretch. Their materials account for it, and what is
left is to express the loads anew: a load ξ of the stretched cell is their load T ξ.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import dolfinx
import numpy as np

from rb_dolfinx.core.arrays import Array, Values
from rb_dolfinx.core.parameters import Batch
from rb_dolfinx.formulas.program import Program
from rb_dolfinx.formulas.weights import Guard
from rb_dolfinx.online.energies import Energies
from rb_dolfinx.online.fields import CellFields, LazyFields, StoredFields
from rb_dolfinx.online.kinematics import Kinematics
from rb_dolfinx.online.load_maps import with_mapped_loads
from rb_dolfinx.online.parts import ModelParts
from rb_dolfinx.online.result import relative_widths
from rb_dolfinx.online.rotation import congruence, congruent_gap


@dataclass(frozen=True, eq=False)
class Stretching:
    """The map y → F y. Each method takes what belongs to the cell before it.

    Attributes:
        matrix: F, as formulas, with a row for each dimension of space.
        load_map: T, likewise.
        guards: That det F is positive, unless it is proven.
    """

    kinematics: Kinematics
    matrix: np.ndarray
    load_map: np.ndarray
    guards: Sequence[Guard]

    def load_maps(self, batch: Batch) -> Array:
        """T at each point."""
        entries = self._program(batch.values, (batch.count,))
        return entries.T.reshape(batch.count, *self.load_map.shape).copy()

    def energies(self, energies: Energies, mu: Values) -> Energies:
        """The tensor and the gap at one point."""
        transform, upper = self.load_maps(Batch(dict(mu), ())), energies.upper[None]
        gap = energies.gap
        if gap is not None:
            gap = congruent_gap(upper, gap[None], transform, energies.symmetric)[0]
        return replace(energies, upper=congruence(upper, transform, energies.symmetric)[0], gap=gap)

    def correctors(
        self, functions: Sequence[dolfinx.fem.Function], mu: Values
    ) -> list[dolfinx.fem.Function]:
        """The corrector of each load. The given functions are overwritten."""
        nodal = np.array([function.x.array for function in functions])
        nodal = self.load_maps(Batch(dict(mu), ()))[0].T @ nodal
        if self.kinematics.has_rotations:
            matrix = Program(self.matrix.flat)(mu).reshape(self.matrix.shape)
            nodal = (nodal.reshape(-1, len(matrix)) @ np.linalg.inv(matrix)).reshape(nodal.shape)
        for function, values in zip(functions, nodal, strict=True):
            function.x.array[:] = values
        return list(functions)

    def fields(self, fields: CellFields, mu: Values) -> CellFields:
        """The fields whose basis holds the corrector of each load."""
        basis = np.tensordot(self.load_maps(Batch(dict(mu), ()))[0], fields.basis, (0, 0))
        return replace(fields, basis=basis, stretch=[*self.matrix.flat])

    def model(self, parts: ModelParts) -> ModelParts:
        """The model. It is an ordinary one, but for the stretch that its fields record."""
        source, entries = parts.fields, [*self.matrix.flat]

        def fields() -> StoredFields:
            stored = source.stored()
            return stored and replace(stored, stretch=entries)

        reduced = with_mapped_loads(parts.reduced, self.load_map)
        return replace(parts, reduced=reduced, fields=LazyFields(fields))

    def widths(self, upper: Array, gap: Array, batch: Batch, symmetric: bool) -> Array:
        """The relative widths after the stretch, each charged to the loads that cause it.

        The largest cause gets the whole width, so that its snapshot narrows the widest bracket.
        """
        transform = self.load_maps(batch)
        after = congruence(upper, transform, symmetric)
        widths = relative_widths(
            self.kinematics, after, congruent_gap(upper, gap, transform, symmetric)
        )
        causes = np.abs(gap.diagonal(0, 1, 2))[..., None] * transform**2
        most = causes.max(axis=1, keepdims=True)
        shares = np.divide(causes, most, out=np.zeros_like(causes), where=most > 0)
        return (shares * widths[:, None]).max(axis=2)

    @cached_property
    def _program(self) -> Program:
        return Program(self.load_map.flat)
