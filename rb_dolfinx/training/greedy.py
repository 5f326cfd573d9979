"""The greedy loop. It knows neither the physics nor the certificate."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.sampling import Sampler
from rb_dolfinx.kernel.compiled.problem import fastest
from rb_dolfinx.online.parts import Step
from rb_dolfinx.runtime.parallel import joined, together
from rb_dolfinx.training.checkpoint import Journal
from rb_dolfinx.training.joint import JointReduction

# Aiming a little low leaves room for the points that no sample held.
_AIM = 0.95
# With multigrid, another load at the last point saves a set-up, if it is this close to the worst.
_WORTH_STAYING = 0.1
_MAX_FRUITLESS_STEPS = 10
_MAX_ADDED_POINTS = 300
# Beyond this many points times the squared size, a step measures the widest points alone.
_CHEAP_SWEEP = 2e6
_LEADERS = 32


@dataclass
class Greedy:
    """Adds the snapshot with the widest bracket, until the sample meets the tolerance.

    Attributes:
        sample: The training points, as rows.
        on_step: Called after each step.
    """

    reduction: JointReduction
    sampler: Sampler
    sample: Array
    tol: float
    max_size: int
    journal: Journal | None
    on_step: Callable[[Step], None]

    def __post_init__(self) -> None:
        self.history: list[Step] = []
        self._coefficient = self.reduction.coefficient
        self._comm, self._loads = self._coefficient.domain.comm, self.reduction.load_count
        self._spent = np.zeros((len(self.sample), self._loads), bool)
        self._widths = np.full(self._spent.shape, np.inf)
        self._floors = np.zeros(self._loads)
        self._fruitless = 0

    @property
    def floor(self) -> float:
        """The widest bracket that a snapshot at its own point could not narrow.

        It comes from round-off, interpolation or the mesh. Each load has its own, so that one
        which carries nothing does not stop the others.
        """
        return float(self._floors.max())

    @property
    def worst(self) -> float:
        """The widest relative bracket on the sample."""
        return float(self._widths.max())

    @property
    def room(self) -> int:
        """How many more basis functions there may be."""
        return self.max_size - len(self.reduction)

    def begin(self) -> None:
        """Replay the journal, then take the snapshots at the reference point that are missing."""
        steps, stalled = 0, []
        for step, has_stalled, record in self.journal.replay() if self.journal else ():
            assert self.journal is not None
            if step is None:
                self.reduction.absorb(
                    self.reduction.verified_start(record) or self.journal.refuse()
                )
            elif self.room <= 0 or self.reduction.added_by(record, step.load) > self.room:
                self.journal = None  # it goes further than this run may, and stays as it is
                break
            else:
                grew = self.reduction.absorb(self.reduction.verified(record, step.load))
                self._note(replace(step, size=len(self.reduction)), grew)
                stalled += [step] * has_stalled
            steps += 1
        if not steps:
            record = self.reduction.start()
            self.reduction.absorb(record)
            if self.journal:
                self.journal.append({}, record)
        self.sweep()
        for step in stalled:
            self._give_up(step)
        for load in range(max(steps - 1, 0), self._loads):
            if self.room > 0:
                self._step(None, load)

    def run(self) -> None:
        """Step until the sample meets the tolerance, the basis is full, or nothing helps."""
        staying, last = not self.reduction.full.reference.direct, None
        while self.room > 0 and self._fruitless < _MAX_FRUITLESS_STEPS:
            widths = self._open_widths()
            index, load = np.unravel_index(widths.argmax(), widths.shape)
            if widths[index, load] <= self._target:
                if not self._stale.any():
                    break
                self.sweep()
                continue
            enough = max(self._target, _WORTH_STAYING * widths[index, load])
            if staying and last is not None and widths[last].max() > enough:
                index, load = last, widths[last].argmax()
            self._step(int(index), int(load))
            last = index
        if self._stale.any():
            self.sweep()

    def check(self, fresh: Array) -> tuple[float, bool]:
        """The widest bracket on fresh points, and whether some failed and joined the sample."""
        widths = self._measure(fresh)
        worst, reducible = widths.max(axis=1), self._reducible(widths).max(axis=1)
        failed = np.argsort(-reducible)[: min(_MAX_ADDED_POINTS, (reducible > self._target).sum())]
        if not len(failed) or self.room <= 0 or self._fruitless >= _MAX_FRUITLESS_STEPS:
            return float(worst.max(initial=0.0)), False
        self.sample = np.r_[self.sample, fresh[failed]]
        self._widths = np.r_[self._widths, widths[failed]]
        self._stale = np.zeros(len(self.sample), bool)
        self._spent = np.r_[self._spent, np.zeros((len(failed), self._loads), bool)]
        return float(worst.max()), True

    def test_points(self) -> Array:
        """Where a false bracket would show: the last snapshot's point, and the widest one."""
        last = [[step.mu[name] for name in self._coefficient.ranges] for step in self.history[-1:]]
        return np.unique([*last, self.sample[self._widths.max(axis=1).argmax()]], axis=0)

    def sweep(self) -> None:
        """Measure the sample again."""
        self._widths = self._measure(self.sample)
        self._stale = np.zeros(len(self.sample), bool)

    def _sweep_leaders(self, first: int) -> None:
        """Measure a point again, and then all that may be the widest now.

        An old width bounds the new one, up to the certificate's own factor.
        """
        growth = self.reduction.certificate.widening
        self._stale[:] = True
        chosen, count = np.array([first]), _LEADERS
        while True:
            widths = self._open_widths().max(axis=1)
            rivals = np.flatnonzero(
                self._stale & (growth * widths >= widths[~self._stale].max(initial=0))
            )
            chosen = np.union1d(chosen, rivals[np.argsort(-widths[rivals])[:count]])
            if not len(chosen):
                return
            self._widths[chosen], self._stale[chosen] = self._measure(self.sample[chosen]), False
            chosen, count = chosen[:0], 2 * count

    @property
    def _target(self) -> float:
        return _AIM * self.tol

    def _reducible(self, widths: Array) -> Array:
        """The widths above their load's floor, and zero for the others."""
        return np.where(widths > 1.02 * self._floors, widths, 0.0) if self.tol else widths

    def _open_widths(self) -> Array:
        return np.where(self._spent, 0.0, self._reducible(self._widths))

    def _step(self, index: int | None, load: int) -> None:
        """Add the snapshot of a training point, or else of the reference point."""
        if index is None:
            mu, width = self.reduction.full.centre, None
        else:
            mu, width = self.sampler.point(self.sample[index]), self._widths[index, load]
        record = self.reduction.prepare(mu, load, width, self.room)
        grew = self.reduction.absorb(record)
        cheap = len(self.sample) * len(self.reduction) ** 2 < _CHEAP_SWEEP
        if grew and (cheap or index is None):
            self.sweep()
        elif grew and index is not None:
            self._sweep_leaders(index)
        values = {name: float(value) for name, value in mu.items()}
        step = Step(len(self.reduction), self.worst, values, load)
        stalled = width is not None and bool(self._widths[index, load] > width / 2)
        if self.journal:
            self.journal.append({"step": asdict(step), "stalled": stalled}, record)
        self._note(step, grew)
        if stalled:
            self._give_up(step)

    def _note(self, step: Step, grew: bool) -> None:
        self._fruitless = 0 if grew else self._fruitless + 1
        if grew:
            self.history.append(step)
            self.on_step(step)

    def _give_up(self, step: Step) -> None:
        """Leave alone a point and load whose own snapshot did not help."""
        here = (self.sample == [step.mu[name] for name in self._coefficient.ranges]).all(axis=1)
        self._spent[here, step.load] = True
        widths = self._widths[here & ~self._stale, step.load]
        self._floors[step.load] = widths.max(initial=self._floors[step.load])

    def _measure(self, points: Array) -> Array:
        """The relative width for each point and load. Each rank takes its share of the points."""
        share = np.array_split(points, self._comm.size)[self._comm.rank]
        reduced = fastest(self.reduction.reduced(), len(share))
        with together(self._comm):
            widths = self.reduction.widths(reduced, self.sampler.batch(share))
        return joined(self._comm, widths)
