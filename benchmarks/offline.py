"""The offline stage on meshes: its cost in full solves, its scaling and its memory."""

from __future__ import annotations

from collections.abc import Iterator

from benchmarks.measure import Row, duration, in_own_process, ratio


def job(physics: str, dim: int, n: int, task: str, ranks: int = 1) -> dict[str, float]:
    """The report of benchmarks/job.py."""
    return in_own_process("job", physics, dim, n, task, ranks=ranks)


def best_trainings(cases: list[tuple[int, int]], quick: bool) -> list[dict[str, float]]:
    """The fastest of three conduction trainings for each (n, ranks). The cases take turns."""
    runs = [job("conduction", 3, n, "train", ranks) for n, ranks in cases * (1 if quick else 3)]
    return [min(runs[k :: len(cases)], key=lambda r: r["train"]) for k in range(len(cases))]


def outside_petsc(label: str, report: dict[str, float]) -> Row:
    """The share of training that is not spent in PETSc's solves."""
    share = 100 * (1 - report["petsc"] / report["train"])
    return Row(
        f"{label}: % outside PETSc's solves", share, f"of {duration(report['train'])}", at_most=30
    )


def training(quick: bool) -> Iterator[Row]:
    """Two-phase cells of hexahedra, trained to 1e-4."""
    n = 12 if quick else 32
    elastic, label = job("elasticity", 3, n, "both"), f"Elastic {n}³ mesh training"
    yield ratio(f"{label} / one full solve", elastic["train"], elastic["solve"], at_most=15)
    yield outside_petsc(label, elastic)

    n = 24 if quick else 48
    serial, parallel = best_trainings([(n, 1), (n, 2)], quick)
    label = f"Conduction {n}³ mesh training"
    yield outside_petsc(label, serial)
    yield ratio(f"{label}: 1 rank / 2 ranks", serial["train"], parallel["train"], at_least=1.5)


def scaling(quick: bool) -> Iterator[Row]:
    """Ten times the unknowns."""
    sizes = (20, 44) if quick else (24, 52)
    small, large = best_trainings([(n, 1) for n in sizes], quick)
    label = f"{sizes[1]}³ / {sizes[0]}³ mesh ({(sizes[1] / sizes[0]) ** 3:.1f}× the unknowns)"
    yield ratio(f"{label}: online time", large["online"], small["online"], at_most=1.2)
    yield ratio(f"{label}: offline time", large["train"], small["train"], at_most=13)
    top, bottom = ((report["memory"] - report["idle_memory"]) / 1e6 for report in (large, small))
    yield Row(
        f"{label}: offline memory", top / bottom, f"{top:.0f} MB / {bottom:.0f} MB", at_most=13
    )
