"""Running CalculiX, and reading input decks without the package's own reader."""

import os
import re
import shutil
import subprocess

import numpy as np
import pytest

needs_ccx = pytest.mark.skipif(
    shutil.which("ccx") is None, reason="CalculiX's ccx is not installed (apt: calculix-ccx)"
)


def blocks(text, keyword):
    """The numbers under each line that starts with ``*keyword``."""
    found = re.findall(rf"^\*{keyword}\b.*\n([^*]*)", text, re.MULTILINE)
    return [np.array(block.replace(",", " ").split(), float) for block in found]


def solve(folder, model, step, variable):
    """The nodal ``variable``, "U" or "NT", after one step. CalculiX prints seven digits."""
    (folder / "job.inp").write_text(
        f"{model}\n*Initial Conditions, type=TEMPERATURE\nNALL, 0.\n"
        f"*Step\n{step}\n*Node Print, nset=NALL\n{variable}\n*End Step\n"
    )
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    done = subprocess.run(
        ["ccx", "job"], cwd=folder, env=environment, capture_output=True, text=True, timeout=60
    )
    assert done.returncode == 0 and "*ERROR" not in done.stdout, done.stdout + done.stderr
    return np.loadtxt(folder / "job.dat", skiprows=2)[:, 1:]
