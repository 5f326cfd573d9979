"""The permeability of a porous image: memory, scaling, ranks, and the time beside conduction.

`python -m benchmarks.voxel_stokes LABELS.npy` is one job, in a process of its own.
"""

from __future__ import annotations

import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import rb_dolfinx as rb
from benchmarks.images import porous, sphere
from benchmarks.measure import Row, in_own_process, peak_memory, ratio, resident_memory
from benchmarks.scan_job import ACCURACY, COMM, now
from rb_dolfinx.cell.voxel_domain import domain_of_labels
from rb_dolfinx.fullorder.voxel_stokes import solve_permeability


def permeability(labels: np.ndarray) -> np.ndarray:
    """That of label 0, from the labels on."""
    domain = domain_of_labels(COMM, labels, None, None, "mirror")
    return solve_permeability(domain, [0], ACCURACY).tensor


def conductivity(labels: np.ndarray) -> np.ndarray:
    """That of the same pores."""
    cell = rb.Cell.from_voxels(labels, void=1, boundary="mirror")
    return rb.Conduction(cell, {0: 1}).solve({}, tol=ACCURACY).tensor


def job(labels: np.ndarray, ranks: int = 1) -> dict[str, Any]:
    """The report of `main`."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "labels.npy"), labels)
        return in_own_process("voxel_stokes", path, ranks=ranks)


def scan_permeability(quick: bool) -> Iterator[Row]:
    """All three loads of a mirrored sample, and of an eighth of it."""
    n = 32 if quick else 128
    labels, label = porous(n), f"Stokes {n}³"
    small, serial, parallel = job(labels[*[slice(n // 2)] * 3]), job(labels), job(labels, 2)
    detail = f"{serial['added'] / np.count_nonzero(labels == 0):.0f} bytes a voxel of fluid"
    yield Row(f"{label}: peak memory, GB", serial["peak"] / 1e9, detail, at_most=6)
    yield ratio(f"{label} / {n // 2}³: time", serial["stokes"], small["stokes"], at_most=20)
    yield ratio(f"{label} / conduction in the same pores", serial["stokes"], serial["conduction"])
    yield ratio(f"{label}: 1 rank / 2 ranks", serial["stokes"], parallel["stokes"])
    change = np.abs(np.divide(parallel["diagonal"], serial["diagonal"]) - 1).max()
    yield Row(f"{label}: change of the tensor on 2 ranks", change, "", at_most=2 * ACCURACY)


def main(path: str) -> None:
    """Print one job's measurements as JSON."""
    labels = np.load(path)
    for solve in (permeability, conductivity):  # compiles the kernels
        solve(sphere(16))
    idle, start = resident_memory(), now()
    report: dict[str, Any] = {"diagonal": permeability(labels).diagonal().tolist()}
    report |= {"stokes": now() - start, "peak": peak_memory(), "added": peak_memory() - idle}
    start = now()
    conductivity(labels)
    report["conduction"] = now() - start
    if COMM.rank == 0:
        print(json.dumps(report))


if __name__ == "__main__":
    main(*sys.argv[1:])
