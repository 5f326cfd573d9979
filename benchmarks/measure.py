"""Timing, memory, and the rows of the report."""

from __future__ import annotations

import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import rb_dolfinx as rb


@dataclass(frozen=True)
class Row:
    """A figure, its target if it has one, and the measurements that it comes from."""

    measure: str
    value: float
    detail: str
    at_least: float | None = None
    at_most: float | None = None

    @property
    def target(self) -> str:
        """The target in words."""
        limits = {">=": self.at_least, "<=": self.at_most}
        return ", ".join(f"{sign} {limit:g}" for sign, limit in limits.items() if limit is not None)

    @property
    def met(self) -> bool:
        """Whether the figure meets the target."""
        return (self.at_least or -np.inf) <= self.value <= (self.at_most or np.inf)


def ratio(measure: str, top: float, bottom: float, **target: float) -> Row:
    """The row for the ratio of two times."""
    return Row(measure, top / bottom, f"{duration(top)} / {duration(bottom)}", **target)


def duration(seconds: float) -> str:
    """A time with a fitting unit."""
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{seconds * scale:.3g} {unit}"


def best_times(*actions: Callable[[], object], repeats: int = 5) -> list[float]:
    """Each action's best time. They take turns, so that a slow spell hits them all."""
    times = np.empty((repeats, len(actions)))
    for repeat, index in np.ndindex(times.shape):
        start = time.perf_counter()
        actions[index]()
        times[repeat, index] = time.perf_counter() - start
    return times.min(axis=0).tolist()


def in_own_process(module: str, *arguments: object, ranks: int = 1) -> dict[str, Any]:
    """Run a module of this package, and read the JSON that it prints last."""
    command = ["mpiexec", "-n", ranks, sys.executable, "-m", f"benchmarks.{module}", *arguments]
    output = subprocess.check_output([*map(str, command)], cwd=Path(__file__).parents[1], text=True)
    return json.loads(output.splitlines()[-1])


def resident_memory() -> int:
    """This process's resident bytes."""
    return resource.getpagesize() * int(Path("/proc/self/statm").read_text().split()[1])


def peak_memory() -> int:
    """This process's peak resident bytes."""
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def random_points(ranges: Mapping[str, tuple[float, float]], count: int) -> dict[str, np.ndarray]:
    """Uniform values of each parameter."""
    random = np.random.default_rng(1)
    return {name: random.uniform(low, high, count) for name, (low, high) in ranges.items()}


def one_by_one(mu: Mapping[str, np.ndarray]) -> list[dict[str, float]]:
    """A batch as single points."""
    return [dict(zip(mu, row, strict=True)) for row in np.transpose([*mu.values()]).tolist()]


def evaluation(model: rb.Model, count: int, bounds: bool = True) -> Callable[[], object]:
    """The action that evaluates a batch, with its lower end and its bound if asked."""
    mu = random_points(model.parameters, count)

    def evaluate() -> object:
        result = model.evaluate(mu, bounds=bounds)
        return (result.tensor, result.lower, result.bound) if bounds else result.tensor

    return evaluate


def per_point(model: rb.Model, count: int, bounds: bool = True) -> float:
    """The time for each tensor of a batch."""
    return best_times(evaluation(model, count, bounds), repeats=9)[0] / count


def tensor_error(tensor: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The error of each entry (i, j), over the reference's √(C_ii C_jj)."""
    scale = np.sqrt(reference.diagonal())
    return np.abs(tensor - reference) / np.outer(scale, scale)
