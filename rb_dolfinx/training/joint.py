"""The reductions of all classes of loads, as the one that the greedy sees."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from rb_dolfinx.core.arrays import Array, Values
from rb_dolfinx.core.parameters import Batch
from rb_dolfinx.core.sampling import Sampler
from rb_dolfinx.fullorder.discretization import Record
from rb_dolfinx.kernel.direct_sum import direct_sum
from rb_dolfinx.kernel.reduced import ReducedProblem
from rb_dolfinx.online.fields import LazyFields
from rb_dolfinx.online.result import relative_widths
from rb_dolfinx.runtime.layout import Layout
from rb_dolfinx.training.reduction import Reduction
from rb_dolfinx.training.saddle import SaddleReduction


class JointReduction:
    """A `Reduction` for each class of loads. Only a mirrored cell has more than one.

    In a record, the arrays of every class but the first have its number after an "@".

    Attributes:
        full: The first class's, for what all classes share.
        certificate: Likewise.
        loads: Those of each class. Classes share the further loads of an oversampled cell.
        allowance: A relative widening of both ends, on top of the interpolation's.
    """

    def __init__(self, parts: Sequence[Reduction | SaddleReduction]) -> None:
        self.parts, self.full, self.certificate = parts, parts[0].full, parts[0].certificate
        self.coefficient, self.certified = self.full.coefficient, parts[0].certified
        self.allowance = 0.0
        self.loads = [part.full.discretization.load_class.loads for part in parts]
        self.load_count = 1 + max(map(max, self.loads))
        self._owners: list[int] = []

    def __len__(self) -> int:
        return len(self._owners)

    def start(self) -> Record:
        """The solves that come before the first step."""
        return merged(enumerate(part.start() for part in self.parts))

    def prepare(self, mu: Values, load: int, width: float | None, room: int) -> Record:
        """The solves of one step; see `Reduction.prepare`."""
        (index,) = self.classes_of(load)
        own = self.parts[index].prepare(mu, self.loads[index].index(load), width, room)
        return merged([(index, own)])

    def added_by(self, record: Record, load: int | None) -> int:
        """How many correctors a step adds, or the start if there is no load.

        Raises:
            LookupError: The record lacks its arrays, or the load does not exist.
        """
        records = self._split(record)
        if load is not None:
            return sum(len(records[index]["correctors"]) for index in self.classes_of(load))
        if [len(own["reference"]) for own in records] != [*map(len, self.loads)]:
            raise LookupError("it has the wrong number of loads")
        return 0

    def verified_start(self, record: Record) -> Record | None:
        """A stored `start`, checked by solves; None if it is that of another problem."""
        pairs = zip(self.parts, self._split(record), strict=True)
        records = [own for part, stored in pairs if (own := part.verified_start(stored))]
        return merged(enumerate(records)) if len(records) == len(self.parts) else None

    def verified(self, record: Record, load: int) -> Record:
        """A stored step, with nothing taken on trust."""
        records = self._split(record)
        return merged((k, self.parts[k].verified(records[k])) for k in self.classes_of(load))

    def absorb(self, record: Record) -> bool:
        """Take in a record, and tell whether any basis grew."""
        grew = False
        for index, own in enumerate(self._split(record)):
            grew |= bool(own) and self.parts[index].absorb(own)
            self._owners += [index] * len(own.get("correctors", ()))
        return grew

    def layouts(self) -> dict[str, Layout]:
        """The order in a checkpoint of each distributed array of a record."""
        return merged(enumerate(part.layouts() for part in self.parts))

    def reduced(self) -> ReducedProblem:
        """The online problem as it stands."""
        whole = direct_sum([part.reduced() for part in self.parts], self.loads, self._owners)
        return replace(whole, interpolation_error=whole.interpolation_error + self.allowance)

    def widths(self, reduced: ReducedProblem, batch: Batch) -> Array:
        """The relative width of the bracket for each point and load. Not collective."""
        energy, gap = reduced.bracket(batch)
        if stretching := self.coefficient.stretching:
            return stretching.widths(energy, gap, batch, reduced.symmetric)
        return relative_widths(self.coefficient.kinematics, energy, gap)

    def validate(self, sampler: Sampler) -> bool:
        """Widen what rests on samples until it holds full solves, and tell whether it had to."""
        return any([part.certificate.validate(part.reduced(), sampler) for part in self.parts])

    def true_energy(self, mu: Values, load: Array) -> float:
        """load · A_h load, from full solves."""
        pairs = zip(self.parts, self.loads, strict=True)
        return sum(part.true_energy(mu, load[[*own]]) for part, own in pairs)

    def fields(self) -> LazyFields:
        """What the model keeps of the basis."""
        parts = [part.full.discretization.fields(part.basis.vectors) for part in self.parts]
        return LazyFields.interleaved(parts, self._owners)

    def classes_of(self, load: int) -> list[int]:
        """The classes that have a load."""
        if classes := [index for index, loads in enumerate(self.loads) if load in loads]:
            return classes
        raise LookupError(f"it has no load {load}")

    def _split(self, record: Record) -> list[Record]:
        records: list[Record] = [{} for _ in self.parts]
        for key, array in record.items():
            name, _, index = key.partition("@")
            records[int(index or 0)][name] = array
        return records


def merged(records: Iterable[tuple[int, Mapping[str, Any]]]) -> dict[str, Any]:
    """One record from those of numbered classes."""
    return {
        f"{name}@{index}" if index else name: value
        for index, record in records
        for name, value in record.items()
    }
