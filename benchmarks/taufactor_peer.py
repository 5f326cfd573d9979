"""The three tortuosities of a porous image, by TauFactor on the CPU and by us.

TauFactor's finite volumes and our trilinear elements converge to different numbers, on either side
of the exact one. So each side stops as soon as it is within `ACCURACY` of its own limit. TauFactor
gets the best of several relaxation factors for each axis, and its convergence is checked off the
clock.
"""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import redirect_stdout
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

import rb_dolfinx as rb
from benchmarks.images import porous, problem_on
from benchmarks.measure import Row, best_times, duration

# TauFactor works in single precision, so it cannot be asked for much more.
ACCURACY = 1e-3
_TOLERANCES = ACCURACY * np.array([30, 10, 3, 1, 0.3, 0.1])
# Multiples of the default distance of the relaxation factor from 2.
_DAMPINGS = (1.0, 0.5, 0.7, 1.4)
_STRIDE, _MAX_SWEEPS = 10, 20_000


class Plan(NamedTuple):
    """The cheapest accurate run of TauFactor along one axis, and the value that it tends to."""

    sweeps: int
    omega: float
    limit: float


def _solver(pores: np.ndarray, axis: int, omega: float) -> Any:
    from taufactor import Solver

    return Solver(np.ascontiguousarray(np.moveaxis(pores, axis, 0)), omega=omega, device="cpu")


def _advance(solver: Any, sweeps: int) -> float:
    """The tortuosity after that many sweeps in all."""
    with redirect_stdout(io.StringIO()):  # it prints a warning whenever the limit stops it
        solver.solve(iter_limit=sweeps, conv_crit=0, verbose=False)
    return float(solver.compute_metrics()[0][0])


def _history(solver: Any) -> np.ndarray:
    """The tortuosity at each stride, until its last quarter has settled."""
    values = []
    for sweeps in range(_STRIDE, _MAX_SWEEPS, _STRIDE):
        values.append(_advance(solver, sweeps))
        tail = values[3 * len(values) // 4 :]
        if len(tail) > 4 and np.ptp(tail) < ACCURACY / 20 * values[-1]:
            return np.array(values)
    raise RuntimeError(f"TauFactor has not settled after {_MAX_SWEEPS} sweeps.")


def best_plan(pores: np.ndarray, axis: int) -> Plan:
    """The fewest sweeps after which it stays accurate: over-relaxation swings past its limit."""
    plans = []
    for damping in _DAMPINGS:
        omega = 2 - damping * np.pi / (1.5 * pores.shape[axis])
        values = _history(_solver(pores, axis, omega))
        last_miss = np.flatnonzero(np.abs(values / values[-1] - 1) > ACCURACY).max(initial=-1)
        plans.append(Plan(_STRIDE * int(last_miss + 2), omega, values[-1]))
    return min(plans)


def by_taufactor(pores: np.ndarray, plans: list[Plan]) -> np.ndarray:
    """Its tortuosities, from the labels on."""
    solvers = (_solver(pores, axis, plan.omega) for axis, plan in enumerate(plans))
    return np.array([_advance(s, plan.sweeps) for s, plan in zip(solvers, plans, strict=True)])


def by_us(pores: np.ndarray, tol: float, certificate: str | None = None) -> rb.Result:
    """Our solve, from the labels on. Mirror faces are TauFactor's boundary conditions."""
    problem = problem_on("porous", pores, "conduction", "mirror")
    return problem.solve({"k": 1}, tol=tol, certificate=certificate)


def against_taufactor(quick: bool) -> Iterator[Row]:
    """The times at equal accuracy, and where both answers lie beside the exact bracket."""
    if not (find_spec("taufactor") and find_spec("torch")):
        print("  Skipped: it needs `pip install taufactor`.")
        return
    import torch

    torch.set_num_threads(1)
    n = 20 if quick else 64
    pores, label = 1 - porous(n), f"Porous {n}³"
    plans = [best_plan(pores, axis) for axis in range(3)]
    their_limit, our_limit = np.array([p.limit for p in plans]), by_us(pores, 1e-10).tortuosity()

    def error(tol: float) -> float:
        return np.abs(by_us(pores, tol).tortuosity() / our_limit - 1).max()

    tol = next(tol for tol in _TOLERANCES if error(tol) <= ACCURACY)
    yield Row(f"{label}: our true error as timed", error(tol), f"tol={tol:g}", at_most=ACCURACY)
    their_error = np.abs(by_taufactor(pores, plans) / their_limit - 1).max()
    detail = "; ".join(f"{plan.sweeps} sweeps with omega={plan.omega:.3f}" for plan in plans)
    yield Row(f"{label}: TauFactor's true error as timed", their_error, detail, at_most=ACCURACY)

    exact = by_us(pores, tol, "exact")
    theirs, *ours = best_times(
        partial(by_taufactor, pores, plans),
        partial(by_us, pores, tol),
        partial(by_us, pores, tol, "exact"),
        repeats=3,
    )
    for side, seconds in zip(("ours", "ours with the exact bracket"), ours, strict=True):
        detail = f"{duration(theirs)} / {duration(seconds)}; TauFactor {version('taufactor')}"
        yield Row(f"{label}: TauFactor / {side}", theirs / seconds, detail)

    low = exact.tortuosity()[0]
    high = low * exact.tensor[0, 0] / exact.lower[0, 0]
    detail = f"{their_limit[0]:.4f} / {our_limit[0]:.4f}; the exact one is {low:.4f} to {high:.4f}"
    measure = f"{label}: tortuosity along y0, TauFactor's / ours"
    yield Row(measure, their_limit[0] / our_limit[0], detail)
