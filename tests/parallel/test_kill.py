"""Resuming after kill -9."""

import re
from pathlib import Path

import pytest
from helpers import assert_bracket, full_tensors, random_points
from launcher import TIMEOUT, run, started

import rb_dolfinx as rb

SCRIPT = Path(__file__).with_name("killed_script.py")


def solves(output):
    return int(re.search(r"solves: (\d+)", output)[1])


@pytest.mark.parametrize(("certificate", "before", "after"), [("flux", 2, 3), ("residual", 2, 1)])
def test_a_killed_run_resumes_on_other_ranks(tmp_path, certificate, before, after):
    whole = solves(run(1, SCRIPT, tmp_path / "whole", tmp_path / "whole.npz", certificate, 0))
    arguments = (tmp_path / "journal", tmp_path / "model.npz", certificate)
    fatal = 2 * whole // 3
    with started(before, SCRIPT, *arguments, fatal) as process:
        process.communicate(timeout=TIMEOUT)
    assert process.returncode != 0
    assert not (tmp_path / "model.npz").exists()

    resumed = solves(run(after, SCRIPT, *arguments, 0))
    assert resumed == whole - fatal + 1  # only the step under way is lost

    model, problem = rb.load(tmp_path / "model.npz"), rb.library.rectangular_inclusion(8)
    assert [step.size for step in model.history] == list(range(1, 15))
    assert model.reached < 2 * rb.load(tmp_path / "whole.npz").reached
    mu = random_points(problem.parameters, 20)
    assert_bracket(model.evaluate(mu), full_tensors(problem, mu))
