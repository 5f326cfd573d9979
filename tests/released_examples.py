"""The examples in the manual of release 1620279 that use names which release 696e259 lacked.

Do not adapt them to a change in the library. Run as a script under that release, this writes the
numbers of data/release-1620279/numbers.json into the current folder.
"""

import json
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np

FOLDER = Path(__file__).parent / "data" / "release-1620279"

# What each page computes, from its variables, and the accuracy to which the page asks for it.
FIGURES = {
    "cells": (1e-8, lambda v: [[*v.fine.volume_fractions.values()], v.fields.stress.max()]),
    "certificates": (1e-6, lambda v: [v.solution.lower, v.error]),
    "export": (1e-4, lambda v: [v.result.tensor[::20_000]]),
    "lattices": (1e-3, lambda v: [v.model.evaluate({"density": 0.3}).tensor]),
    "macro": (
        1e-3,
        lambda v: [v.cooled.reaction(v.left), v.T.x.array.mean(), v.peaks[0].max(), v.mean],
    ),
    "other-solvers": (1e-4, lambda v: [v.field.result.tensor.mean(axis=(0, 1))]),
    "permeability": (
        1e-4,
        lambda v: [v.solution.tensor, v.result.tensor, v.darcy.reaction(v.inlet)],
    ),
    "physics": (1e-8, lambda v: [v.ply.tensor, v.ply.thermal_expansion, v.plies.tensor]),
    "scans": (1e-3, lambda v: [v.diffusion.tortuosity(), v.curve.tensor[-1]]),
    "shapes": (
        1e-8,
        lambda v: [
            v.problem.solve({"s": 1.1}).tensor,
            v.rb.Conduction(
                v.cell, {0: 1, 1: 10}, parameters={"a": (0.5, 2), "b": (0.1, 0.4)}, shape=v.both
            )
            .solve({"a": 1.5, "b": 0.3})
            .tensor,
        ],
    ),
}


def figures(page):
    """Run a page's examples in the current folder."""
    variables = SimpleNamespace(**runpy.run_path(str(FOLDER / f"{page}.txt")))
    return [np.asarray(figure).tolist() for figure in FIGURES[page][1](variables)]


if __name__ == "__main__":
    lines = [f"{json.dumps(page)}: {json.dumps(figures(page))}" for page in FIGURES]
    Path("numbers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
