"""What a new user tries first: the job pages with a file of their own, and the demos' flags."""

import ast
import builtins
import re
import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
DEMOS = sorted(path.stem for path in ROOT.glob("demos/demo_*.py"))


@pytest.mark.parametrize("page", ["scan", "mesh", "graded-part", "other-solver"])
def test_a_job_page_needs_no_name_of_its_stand_in(page):
    text = (ROOT / "docs" / f"{page}.md").read_text()
    blocks = re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    kept = [block for block in blocks if not block.startswith("# A stand-in")]
    assert len(kept) == len(blocks) - 1
    used, defined = set(), set(dir(builtins))
    for node in ast.walk(ast.parse("\n".join(kept))):
        match node:
            case ast.Name(name, ast.Load()):
                used.add(name)
            case ast.Name(name) | ast.arg(name):
                defined.add(name)
            case ast.alias(name, nickname):
                defined.add(nickname or name.partition(".")[0])
    assert used <= defined


@pytest.fixture
def exit_status(monkeypatch, tmp_path):
    """Runs a demo as a script, which must stop at its command line."""
    monkeypatch.syspath_prepend(ROOT / "demos")
    monkeypatch.chdir(tmp_path)

    def run(demo, *arguments):
        monkeypatch.setattr(sys, "argv", [demo, *arguments])
        with pytest.raises(SystemExit) as stop:
            runpy.run_path(str(ROOT / "demos" / f"{demo}.py"), run_name="__main__")
        assert not list(tmp_path.iterdir())
        return stop.value.code

    return run


@pytest.mark.parametrize("demo", DEMOS)
def test_a_demo_prints_its_help_and_computes_nothing(demo, exit_status, capsys):
    assert exit_status(demo, "--help") == 0
    source = (ROOT / "demos" / f"{demo}.py").read_text()
    assert ast.get_docstring(ast.parse(source)) in capsys.readouterr().out


def test_a_flag_shows_its_default_and_must_be_positive(exit_status, capsys):
    exit_status("demo_nonperiodic", "--help")
    assert "(default: 40)" in capsys.readouterr().out
    assert exit_status("demo_nonperiodic", "--periods", "0") == 2
    assert "--periods must be positive" in capsys.readouterr().err
