"""Run the benchmarks, print their ratios, and write them as JSON."""

from __future__ import annotations

import argparse
import json
import os
import platform
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs it imported first)

import dolfinx

from benchmarks import (
    compiled,
    exact,
    macro,
    multiscale,
    offline,
    online,
    scans,
    sfepy_peer,
    stokes,
    taufactor_peer,
    voxel_stokes,
)

GROUPS = {
    "pymor": online.against_pymor,
    "kernel": online.kernel,
    "compiled": compiled.kernel,
    "compiled-point": compiled.one_point,
    "compiling": compiled.compile_times,
    "batches": online.large_batches,
    "solve": online.against_the_full_solve,
    "macro": macro.macro_solve,
    "multiscale": multiscale.reduction,
    "training": offline.training,
    "scaling": offline.scaling,
    "exact": exact.solves,
    "exact-online": exact.online,
    **scans.GROUPS,
    **stokes.GROUPS,
    "scan-permeability": voxel_stokes.scan_permeability,
    "sfepy": sfepy_peer.against_sfepy,
    "taufactor": taufactor_peer.against_taufactor,
}


def main() -> None:
    """Measure the groups that the command line names."""
    parser = argparse.ArgumentParser(prog="./run bench", description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)}; by default all")
    parser.add_argument("--quick", action="store_true", help="small sizes; targets are not judged")
    parser.add_argument("--json", type=Path, default=Path("results/benchmarks.json"))
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - GROUPS.keys():
        parser.error(f"there is no group {unknown.pop()!r}")

    versions = {name: version(name) for name in ("numpy", "pymor", "muGrid")} | {
        "dolfinx": dolfinx.__version__
    }
    machine = {"machine": platform.machine(), "cores": os.cpu_count(), **versions}
    report = {"quick": arguments.quick, **machine, "rows": []}
    arguments.json.parent.mkdir(parents=True, exist_ok=True)
    for group in arguments.groups or GROUPS:
        print(f"\n{group}")
        for row in GROUPS[group](arguments.quick):
            met = None if arguments.quick or not row.target else bool(row.met)
            verdict = {None: "", True: "met", False: "MISSED"}[met]
            figure = f"{row.value:,.0f}" if row.value >= 100 else f"{row.value:.3g}"
            print(
                f"  {row.measure:<62} {figure:>8}  {row.target:<8} {verdict:<7} {row.detail}",
                flush=True,
            )
            report["rows"].append({"group": group, **asdict(row), "met": met})
            arguments.json.write_text(json.dumps(report, indent=1))
    print(f"\nWritten to {arguments.json}")


if __name__ == "__main__":
    main()
