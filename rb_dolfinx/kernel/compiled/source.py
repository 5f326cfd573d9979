"""The C source of the kernel, from its template files."""

from __future__ import annotations

from importlib.resources import files
from string import Template

from rb_dolfinx.kernel import bounds, ordering
from rb_dolfinx.kernel.compiled.tables import GROUP, OPCODES, TILE

_KERNEL = ("tables.c", "formulas.c", "algebra.c", "quotient.c", "results.c")


def kernel_source(lanes: int) -> str:
    """The kernel for so many points side by side. With one lane it is plain C99."""
    settings = {
        "lanes": lanes,
        "tile": TILE,
        "group": GROUP,
        "operations": ", ".join(f"OP_{name.upper()}" for name in OPCODES.values()),
        "young": bounds.YOUNG,
        "gap_round_off": bounds.GAP_ROUND_OFF,
        "crossing_round_off": ordering.ROUND_OFF,
        "tiny": ordering.TINY,
    }
    return "\n".join(filled(__package__, name, **settings) for name in _KERNEL)


def filled(package: str, template: str, /, **values: object) -> str:
    """A template file of a package, with its ``$names`` replaced."""
    return Template(files(package).joinpath(template).read_text("ascii")).substitute(values)
