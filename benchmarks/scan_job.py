"""One job on the sphere's image, in a process of its own for the sake of its memory and its ranks.

Usage: python -m benchmarks.scan_job PHYSICS LABELS.npy TASK, where TASK is solve or train.
"""

from __future__ import annotations

import json
import sys
import time
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

import rb_dolfinx as rb
from benchmarks.images import CONTRAST, problem_on, sphere
from benchmarks.measure import peak_memory, resident_memory

COMM = MPI.COMM_WORLD
ACCURACY, TRAINING_TOL = 1e-6, 1e-3


def now() -> float:
    """The time at which the last rank gets here."""
    COMM.Barrier()
    return time.perf_counter()


def solve(physics: str, labels: np.ndarray, tol: float | None = ACCURACY) -> dict[str, Any]:
    """From the labels to the tensor."""
    start = now()
    tensor = problem_on("sphere", labels, physics).solve({"k": CONTRAST}, tol=tol).tensor
    return {"solve": now() - start, "tensor": tensor.tolist()}


def train(physics: str, labels: np.ndarray, folder: Path) -> dict[str, Any]:
    """From the labels to a model."""
    start = now()
    model = rb.train(problem_on("sphere", labels, physics), tol=TRAINING_TOL, progress=False)
    seconds, path = now() - start, folder / f"model_{COMM.rank}.npz"
    if not (model.certified and model.converged):
        raise RuntimeError(f"Training fell short: {model}")
    model.save(path, fields=False)
    return {"train": seconds, "size": model.size, "file": path.stat().st_size}


def main(physics: str, path: str, task: str) -> None:
    """Print the job's measurements as JSON, with the memory of each rank."""

    def run(labels: np.ndarray) -> dict[str, Any]:
        if task == "train":
            return train(physics, labels, Path(path).parent)
        return solve(physics, labels)

    run(sphere(16))  # compiles the kernels
    idle, labels = resident_memory(), np.load(path)
    report = run(labels)
    peak = peak_memory()
    report |= {"peak": COMM.gather(peak), "added": COMM.gather(peak - idle)}
    if task == "train":
        report |= solve(physics, labels, tol=None)
    if COMM.rank == 0:
        print(json.dumps(report))


if __name__ == "__main__":
    main(*sys.argv[1:])
