"""The Python blocks of the README and the manual run as written, today's and the release's."""

import re
import runpy
import shutil
import subprocess
import zlib
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The release's examples, page by page. They are text files so that no formatter touches them.
RELEASED = sorted((ROOT / "tests" / "data" / "release-696e259").glob("*.txt"))


def program(page, language="python"):
    return "\n".join(
        re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    )


def new_programs():
    """Today's examples, without those that a release had word for word."""
    known = {"", *(path.read_text() for path in ROOT.glob("tests/data/release-*/*.txt"))}
    return {page.name: program(page) for page in PAGES if program(page) not in known}


PROGRAMS = {f"released {path.stem}": path.read_text() for path in RELEASED} | new_programs()


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = tmp_path / "example.py"
    script.write_text(PROGRAMS[name])
    assert "rb" in runpy.run_path(str(script))


def test_the_released_examples_are_unchanged():
    text = "".join(path.read_text() for path in RELEASED)
    assert zlib.crc32(text.encode()) == 0xC212194F


@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX is not installed")
def test_the_job_for_calculix_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs" / "other-solver.md"
    Path("example.py").write_text(program(page))
    Path("job.inp").write_text(program(page, "text"))
    runpy.run_path("example.py")
    subprocess.run(["ccx", "job"], check=True, capture_output=True)
    temperatures = np.loadtxt("job.dat", skiprows=3, usecols=1).reshape(9, 9)
    # The layers conduct 1 + 10 x along x, so the temperature rises with its logarithm.
    expected = 293 + 80 * np.log2(np.linspace(1, 2, 9))
    np.testing.assert_allclose(temperatures, np.tile(expected, (9, 1)), rtol=0, atol=0.5)


def links(page):
    """The file and the anchor of each link within the project."""
    prose = re.sub(r"`+[^`]*`+", "", page.read_text())
    found = re.findall(r"\]\((?!http)([^)#\s]*)#?([^)]*)\)", prose)
    return [((page.parent / file).resolve() if file else page, anchor) for file, anchor in found]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for file, anchor in links(page):
        assert file.exists()
        assert not anchor or anchor in anchors(file)


def test_every_picture_is_shown():
    shown = {file for page in PAGES for file, _ in links(page)}
    assert set((ROOT / "docs" / "images").resolve().iterdir()) <= shown


def test_the_pages_that_the_code_cites_exist():
    sources = [ROOT / "run", *ROOT.glob("rb_dolfinx/**/*.py"), *ROOT.glob("demos/*.py")]
    cited = {name for path in sources for name in re.findall(r"docs/(\S+\.md)", path.read_text())}
    assert "install.md" in cited and cited <= {page.name for page in PAGES}


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
