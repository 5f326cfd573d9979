"""Images with no matrix: the time against muGrid's, memory, scaling, ranks and training.

Every time runs from an array of labels to the answer, with the kernels already compiled.
"""

from __future__ import annotations

import itertools
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from muGrid.Solvers import ConvergenceError

from benchmarks import mugrid_peer
from benchmarks.images import CONTRAST, IMAGES, NU, moduli, porous, problem_on, sphere
from benchmarks.measure import Row, best_times, duration, in_own_process, ratio, tensor_error
from benchmarks.mugrid_peer import Settings
from benchmarks.scan_job import ACCURACY

_TIGHT, _TOLERANCES = 1e-10, (3e-5, 1e-5, 3e-6, 1e-6, 3e-7, 1e-7, 3e-8, 1e-8, 1e-9)
# The side of the image on which the search for our tolerance begins.
_CALIBRATION = 48
# See `mugrid_settings`. Single precision saves little, and can break down on porous images.
_BEST = Settings("green", "float64")
# C11 and C66 for a solid of E = 1 or a sphere of E = 10, from an independent trilinear solver.
_KNOWN = {("sphere", 64): (2.1652605, 0.5871398), ("gyroid", 48): (0.152001, 0.047838)}
_BYTES_PER_VOXEL = {"conduction": 150, "elasticity": 400}


class Trial(NamedTuple):
    """One solve of ours, with its true error."""

    tol: float
    seconds: float
    error: float


def tensor(
    image: str, labels: np.ndarray, tol: float, physics: str = "elasticity", **cell: str
) -> np.ndarray:
    """Our tensor, from the labels on."""
    return problem_on(image, labels, physics, **cell).solve({"k": CONTRAST}, tol=tol).tensor


def job(physics: str, n: int, task: str, ranks: int = 1) -> dict[str, Any]:
    """The report of benchmarks/scan_job.py. The image is made here, to keep it out of the peak."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "labels.npy"), sphere(n))
        return in_own_process("scan_job", physics, path, task, ranks=ranks)


class Trials:
    """Our solves of one image, judged by a tight one."""

    def __init__(self, image: str, n: int) -> None:
        self.image, self.labels = image, IMAGES[image](n)
        self.reference = tensor(image, self.labels, _TIGHT)  # also compiles the kernels
        if (known := _KNOWN.get((image, n))) is not None:
            scale = 1 if image == "sphere" else CONTRAST
            np.testing.assert_allclose(self.reference.diagonal()[[0, 5]] / scale, known, rtol=2e-5)

    def at(self, tol: float) -> Trial:
        start = time.perf_counter()
        found = tensor(self.image, self.labels, tol)
        return Trial(tol, time.perf_counter() - start, tensor_error(found, self.reference).max())

    def loosest(self, limit: float = np.inf) -> Trial:
        """The first accurate solve, among the tolerances up to a limit."""
        trials = (self.at(tol) for tol in _TOLERANCES if tol <= limit)
        return next(trial for trial in trials if trial.error <= ACCURACY)

    def mugrid(self, settings: Settings) -> dict[str, mugrid_peer.Outcome]:
        field = moduli(self.image, self.labels)
        return mugrid_peer.homogenize(field, NU, settings, self.reference, ACCURACY)


def against_mugrid(image: str, n: int, quick: bool) -> Iterator[Row]:
    """The whole elastic tensor. Each side stops as early as a true error of 1e-6 allows."""
    n = n // 3 if quick else n
    few, label = min(n, _CALIBRATION), f"{image.capitalize()} {n}³"
    trials = Trials(image, few)
    measure = f"{image.capitalize()} {few}³: our true error with tol={ACCURACY:g}"
    asked = trials.at(ACCURACY)
    yield Row(measure, asked.error, duration(asked.seconds), at_most=ACCURACY)
    ours = trials.loosest()
    if n > few:
        trials = Trials(image, n)
        ours = trials.loosest(ours.tol)
    yield Row(f"{label}: our true error as timed", ours.error, f"tol={ours.tol:g}")
    for formula, theirs in trials.mugrid(_BEST).items():
        detail = (
            f"{duration(theirs.seconds)} / {duration(ours.seconds)}; muGrid took "
            f"{sum(theirs.iterations)} iterations to an error of {theirs.error:.1e}"
        )
        measure = f"{label}: muGrid by its {formula} / ours"
        yield Row(measure, theirs.seconds / ours.seconds, detail, at_least=5)


def mugrid_settings(quick: bool) -> Iterator[Row]:
    """Whether another preconditioner or precision would serve muGrid better."""
    n = 16 if quick else 24
    for image in IMAGES:
        trials, times = Trials(image, n), {}
        for choice in itertools.product(mugrid_peer.PRECONDITIONERS, ("float64", "float32")):
            with suppress(ConvergenceError):
                times[Settings(*choice)] = trials.mugrid(Settings(*choice))["energy"].seconds
        detail = "; ".join(f"{s}: {duration(times[s])}" for s in sorted(times, key=times.get))
        measure = f"{image.capitalize()} {n}³: muGrid as compared / at its fastest"
        yield Row(measure, times[_BEST] / min(times.values()), detail)


def solves(quick: bool) -> Iterator[Row]:
    """The memory of a solve, ten times the voxels, and two ranks."""
    few, n = (22, 48) if quick else (60, 128)
    growth = (n / few) ** 3
    for physics, most in _BYTES_PER_VOXEL.items():
        cases = [(few, 1), (n, 1), (n, 2)] * (1 if quick else 4)
        runs = [job(physics, size, "solve", ranks) for size, ranks in cases]
        small, serial, parallel = (min(runs[k::3], key=itemgetter("solve")) for k in range(3))
        label, (memory,) = f"{physics.capitalize()} {n}³", serial["added"]
        detail = f"{memory / 1e6:.0f} MB above the interpreter's"
        yield Row(f"{label}: peak bytes a voxel", memory / n**3, detail, at_most=most)

        detail = f"{duration(serial['solve'])} / {duration(small['solve'])} for {growth:.1f}×"
        slower = serial["solve"] / small["solve"] * 10 / growth
        yield Row(f"{label} / {few}³: time, scaled to 10× the voxels", slower, detail, at_most=14)

        yield ratio(f"{label}: 1 rank / 2 ranks", serial["solve"], parallel["solve"], at_least=1.6)
        change = tensor_error(np.array(parallel["tensor"]), np.array(serial["tensor"])).max()
        yield Row(f"{label}: change of the tensor on 2 ranks", change, "", at_most=ACCURACY)
        # A rank that held one field whole, and not its half of it, would have half a field more.
        field = 8 * n**3 * (3 if physics == "elasticity" else 1)
        excess = (max(parallel["added"]) - memory / 2) / field
        each = " and ".join(f"{added / 1e6:.0f}" for added in parallel["added"])
        detail = f"{each} MB against {memory / 1e6:.0f} MB; a field has {field / 1e6:.0f} MB"
        yield Row(f"{label}: a rank's peak above half, in fields", excess, detail, at_most=0.5)


def mirror(quick: bool) -> Iterator[Row]:
    """Mirror conditions on the porous sample."""
    n = 24 if quick else 48
    labels = porous(n)
    for physics in _BYTES_PER_VOXEL:
        solve = partial(tensor, "porous", labels, ACCURACY, physics)
        # The first turn compiles the kernels.
        times = best_times(partial(solve, boundary="mirror"), solve, repeats=2)
        yield ratio(f"Porous {n}³ {physics}: mirror / periodic", *times, at_most=2)


def training(physics: str, n: int, gigabytes: float, quick: bool) -> Iterator[Row]:
    """A contrast from 1 to 100, trained to 1e-3. The full solve has the default accuracy."""
    n = n // 6 if quick else n
    report, label = job(physics, n, "train"), f"{physics.capitalize()} {n}³ training"
    detail = f"N = {report['size']}"
    yield Row(f"{label}: peak memory, GB", report["peak"][0] / 1e9, detail, at_most=gigabytes)
    yield ratio(f"{label} / one full solve", report["train"], report["solve"], at_most=8)
    yield Row(f"{label}: file without fields, MB", report["file"] / 1e6, "", at_most=1)


GROUPS: dict[str, Callable[[bool], Iterator[Row]]] = {
    "sphere-64": partial(against_mugrid, "sphere", 64),
    "sphere-128": partial(against_mugrid, "sphere", 128),
    "gyroid-64": partial(against_mugrid, "gyroid", 64),
    "gyroid-128": partial(against_mugrid, "gyroid", 128),
    "porous-48": partial(against_mugrid, "porous", 48),
    "mugrid-settings": mugrid_settings,
    "scan-solves": solves,
    "scan-mirror": mirror,
    "scan-conduction": partial(training, "conduction", 256, 12),
    "scan-elasticity": partial(training, "elasticity", 128, 8),
}
