"""The syntax of an Abaqus input file: keywords, their parameters and their data lines."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from rb_dolfinx.core.errors import FileError
from rb_dolfinx.files.text import decode, read_content

GENERATORS = (
    *("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"),
    *("IMPORT", "SYMMETRIC MODEL GENERATION"),
)
"""Keywords that make or move nodes and elements. Without them the mesh would be another."""

NOT_APPLIED = (
    *("EQUATION", "MPC", "COUPLING", "KINEMATIC COUPLING", "DISTRIBUTING COUPLING", "RIGID BODY"),
    *("SHELL TO SOLID COUPLING", "FASTENER", "EMBEDDED ELEMENT", "CONTACT", "CONTACT PAIR"),
    *("MODEL CHANGE", "IMPERFECTION", "ADJUST", "ENRICHMENT", "REBAR", "REBAR LAYER"),
    *("DISTRIBUTION", "NODAL THICKNESS", "MATRIX ASSEMBLE", "DISPLAY BODY"),
)
"""Keywords that join or alter the elements in a way that a cell has no place for."""

_SECTIONS = ("SOLID", "SHELL", "SHELL GENERAL", "MEMBRANE", "SURFACE", "BEAM", "BEAM GENERAL")
_KEYWORDS = {
    keyword.replace(" ", ""): keyword
    for keyword in (
        *("PART", "END PART", "INSTANCE", "END INSTANCE", "INCLUDE", "SYSTEM", "NODE", "ELEMENT"),
        *("NSET", "ELSET", "SURFACE", "TIE", "ORIENTATION", *GENERATORS, *NOT_APPLIED),
        *(f"{kind} SECTION" for kind in _SECTIONS),
        *("KINEMATIC", "DISTRIBUTING", "END"),  # whole keywords, not abbreviations
    )
}
_SECTION_PARAMETERS = ("ELSET", "MATERIAL", "ORIENTATION", "COMPOSITE", "CONTROLS")
_PARAMETERS = {
    "PART": ("NAME",),
    "INSTANCE": ("NAME", "PART", "INSTANCE", "LIBRARY"),
    "INCLUDE": ("INPUT",),
    "NODE": ("NSET", "INPUT", "SYSTEM"),
    "ELEMENT": ("TYPE", "ELSET", "INPUT", "FILE"),
    "NSET": ("NSET", "ELSET", "GENERATE", "INSTANCE", "INTERNAL"),
    "ELSET": ("ELSET", "GENERATE", "INSTANCE", "INTERNAL"),
    "SURFACE": ("NAME", "TYPE", "COMBINE", "CROP"),
    "TIE": ("NAME", "POSITIONTOLERANCE", "TIEDNSET", "TYPE"),
    "ORIENTATION": ("NAME", "SYSTEM", "DEFINITION"),
}
# The parameters that take no value, for the keywords whose data lines may begin with a name.
_FLAGS = {
    "NSET": ("GENERATE", "INTERNAL", "UNSORTED"),
    "ELSET": ("GENERATE", "INTERNAL", "UNSORTED"),
    "SURFACE": ("INTERNAL",),
    "TIE": ("NOROTATION", "NOTHICKNESS"),
    "EMBEDDED ELEMENT": (),
}


@dataclass(frozen=True)
class Card:
    """A keyword in capitals and spelled out, its parameters likewise, and its data lines."""

    keyword: str
    options: dict[str, str]
    lines: list[str] = field(default_factory=list)

    def required(self, parameter: str) -> str:
        """Return the value of a parameter that the keyword cannot do without."""
        if not self.options.get(parameter):
            raise FileError(f"a *{self.keyword} lacks {parameter}=")
        return self.options[parameter]


def read_cards(path: Path) -> list[Card]:
    """Return the cards of a file, with those of included files in their place."""
    cards: list[Card] = []
    for item in _items(path, ()):
        if isinstance(item, Card):
            cards.append(item)
        elif cards:
            cards[-1].lines.append(item)
    return cards


def fields(line: str) -> list[str]:
    """Return the entries of a line that are not blank, without their quotes."""
    items = re.findall(r'(?:"[^"]*"|[^,])+', line) if '"' in line else line.split(",")
    return [item.strip().replace('"', "") for item in items if item.strip()]


def _items(path: Path, includers: tuple[Path, ...]) -> Iterator[Card | str]:
    if not path.is_file():
        raise FileError(f"the file {path} that it includes is missing")
    if any(map(path.samefile, includers)):
        raise FileError(f"the file {path} includes itself")
    for line in _lines(decode(read_content(path))):
        if not line.startswith("*"):
            yield line
            continue
        card = _card(line)
        if card.keyword != "INCLUDE":
            yield card
        if card.keyword == "INCLUDE" or (
            card.keyword in ("NODE", "ELEMENT") and "INPUT" in card.options
        ):
            # Abaqus looks in the job's folder, and other programs beside the including file.
            name, chain = card.required("INPUT").replace("\\", "/"), (*includers, path)
            beside, in_job = path.parent / name, chain[0].parent / name
            yield from _items(beside if beside.is_file() else in_job, chain)


def _lines(text: str) -> list[str]:
    """Return the lines that are not comments, with each continued keyword on one line."""
    lines = [""]
    for line in map(str.strip, text.split("\n")):
        if lines[-1].startswith("*") and lines[-1].endswith(",") and _continues(lines[-1], line):
            lines[-1] += line
        elif line and not line.startswith("**"):
            lines.append(line)
    return lines[1:]


def _continues(keyword_line: str, line: str) -> bool:
    """Tell more parameters from a data line that follows a stray comma."""
    if not line[:1].isalpha():
        return False
    flags = _FLAGS.get(_card(keyword_line).keyword)
    if flags is None or "=" in line:
        return True
    words = ("".join(item.upper().split()) for item in fields(line))
    return all(any(flag.startswith(word) for flag in flags) for word in words)


def _card(line: str) -> Card:
    word, *parameters = fields(line[1:]) or [""]
    word = _spelled_out(word, _KEYWORDS)
    keyword = _KEYWORDS.get(word, word)
    known = _SECTION_PARAMETERS if keyword.endswith("SECTION") else _PARAMETERS.get(keyword, ())
    pairs = (parameter.partition("=") for parameter in parameters)
    return Card(keyword, {_spelled_out(key, known): value.strip() for key, _, value in pairs})


def _spelled_out(word: str, known: Collection[str]) -> str:
    """Abaqus ignores case and blanks, and takes any beginning of a word that is unambiguous."""
    word = "".join(word.upper().split())
    matches = sorted((full for full in known if word and full.startswith(word)), key=len)
    if word not in known and not all(full.startswith(matches[0]) for full in matches):
        raise FileError(f"{word} could stand for any of {', '.join(matches)}; spell it out")
    return matches[0] if matches else word
