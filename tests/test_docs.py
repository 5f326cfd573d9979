"""The Python blocks of the README and the manual run as written, today's and the release's."""

import re
import runpy
import zlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The release's examples, page by page. They are text files so that no formatter touches them.
RELEASED = sorted((ROOT / "tests" / "data" / "release-696e259").glob("*.txt"))


def program(page):
    return "\n".join(
        re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    targets = re.findall(
        r"\]\((?!http|#)([^)#\s]+)[^)]*\)", re.sub(r"`+[^`]*`+", "", page.read_text())
    )
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
