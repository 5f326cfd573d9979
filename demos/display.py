"""What the demos share: their flags, and printing and drawing from one rank."""

import argparse
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

COMM = MPI.COMM_WORLD
plt.switch_backend("Agg")
plt.rcParams.update({"figure.constrained_layout.use": True, "axes.titlesize": 11})


def flags(description: str, **options: tuple[Any, str]) -> dict[str, Any]:
    """Read the command line. Each option is given by its default and its help.

    Numbers must be positive.
    """
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    for name, (default, text) in options.items():
        kind = {"action": "store_true"} if default is False else {"type": type(default)}
        shown = f"{text} (default: {default})" if default else text
        parser.add_argument(f"--{name}", default=default, help=shown, **kind)
    given = vars(parser.parse_args())
    for name, value in given.items():
        if type(value) in (int, float) and not value > 0:
            parser.error(f"--{name} must be positive, not {value}")
    return given


def say(*lines: object) -> None:
    """Print from one rank."""
    if COMM.rank == 0:
        print(*lines, sep="\n", flush=True)


def result_path(name: str) -> Path:
    """A file's place in the folder results/."""
    Path("results").mkdir(exist_ok=True)
    return Path("results", name)


def save(figure: Figure, name: str) -> None:
    """Write a picture from one rank."""
    if COMM.rank == 0:
        figure.savefig(result_path(f"{name}.png"), dpi=110)
    plt.close(figure)
    say(f"Wrote results/{name}.png")


def gather(local: np.ndarray) -> np.ndarray:
    """The ranks' arrays, one after another."""
    return np.concatenate(COMM.allgather(local))


def nodal(function: dolfinx.fem.Function) -> tuple[np.ndarray, np.ndarray]:
    """The points of a function's nodes and its values there, from all ranks."""
    space = function.function_space
    owned = space.dofmap.index_map.size_local
    values = function.x.array.reshape(-1, *function.ufl_shape)
    return gather(space.tabulate_dof_coordinates()[:owned]), gather(values[:owned])


def show(ax: Any, function: dolfinx.fem.Function, title: str, **style: Any) -> None:
    """Draw a scalar function of a 2D mesh, with its colour bar."""
    points, values = nodal(function)
    filled = ax.tricontourf(*points.T[:2], values, **{"levels": 14, "cmap": "magma"} | style)
    ax.figure.colorbar(filled, shrink=0.85)
    ax.set(title=title, aspect="equal", xlabel="$x_0$", ylabel="$x_1$")
