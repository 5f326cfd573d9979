"""Writing a model as a C file and its header.

A model's numbers become tables and its texts become comments. All the code is the templates'.
"""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from rb_dolfinx.core.archive import PathLike, replacing
from rb_dolfinx.core.errors import InputError
from rb_dolfinx.kernel.compiled.source import filled, kernel_source
from rb_dolfinx.kernel.compiled.tables import Record
from rb_dolfinx.kernel.compiled.tasks import Tasks
from rb_dolfinx.online.parts import ModelParts

# All but these could end a comment, continue a line, form a trigraph or upset a compiler.
_UNSAFE_IN_COMMENT = re.compile(r"[^A-Za-z0-9 _.,:;'\"()\[\]{}<>=+-]")
_NUMBERS_IN_A_LINE = {"double": 4, "int": 16}
# Python's spelling of these is no number in C.
_NOT_FINITE = {"inf": "HUGE_VAL", "-inf": "-HUGE_VAL", "nan": "NAN"}


def export_model(path: PathLike, parts: ModelParts) -> None:
    """Write ``path`` and the header beside it. The source does not need the header."""
    path = Path(path)
    if path.suffix != ".c":
        raise InputError(
            f"A model is exported as C, so the name must end in .c, not be {path.name!r}. For "
            "Abaqus or CalculiX, use result.card() or field.export('part.inp')."
        )
    packed, limits = Tasks(parts.reduced, tuple(parts.ranges)), parts.ranges.limits()
    upper_ends = {name: high for name, (_, high) in parts.ranges.items()}
    tasks = {
        "tensor": packed.tensor,
        "bracket": None if parts.bracket_fault else packed.bracket,
        "gradient": packed.gradient(upper_ends, by_orders=True),
    }
    tables, prefix, kinematics = _Tables(), _identifier(path.stem), parts.kinematics
    work = max(task.at.length for task in tasks.values() if task)
    values = {
        **{k: tables.value(k, task and replace(task, limits=limits)) for k, task in tasks.items()},
        **_descriptions(parts),
        "tables": "\n".join(tables.definitions),
        "prefix": prefix,
        "PREFIX": prefix.upper(),
        "count": len(parts.ranges),
        "rows": kinematics.strains,
        "loads": kinematics.loads,
        "thermal": int(bool(kinematics.thermal)),
        "symmetric": int(parts.reduced.symmetric),
        "work": work,
        "stack": 2 + 8 * work // 1000,
    }
    header, functions = (
        filled(__package__, name, **values) for name in ("header.h", "functions.c")
    )
    with replacing(path) as source_file, replacing(path.with_suffix(".h")) as header_file:
        source_file.write("\n".join([header, kernel_source(lanes=1), functions]).encode("ascii"))
        source_file.flush()  # a full disk must not leave a new header beside an old source
        header_file.write(header.encode("ascii"))


class _Tables:
    """Records and arrays as constant C objects, each defined once and before its use."""

    def __init__(self) -> None:
        self.definitions: list[str] = []
        self._known: dict[int, tuple[str, object]] = {}

    def value(self, name: str, value: Record | np.ndarray | float | None) -> str:
        """The C expression for a field. What it points to gets ``name``, if it has none yet."""
        if isinstance(value, int | float):
            return _literal(value)
        if value is None or (isinstance(value, np.ndarray) and not value.size):
            return "0"
        if id(value) not in self._known:
            if isinstance(value, np.ndarray):
                pointer = self._array(name, value)
            else:
                pointer = self._record(name, value)
            self._known[id(value)] = pointer, value  # kept, so that its id stays its own
        return self._known[id(value)][0]

    def _array(self, name: str, array: np.ndarray) -> str:
        kind = "double" if array.dtype.kind == "f" else "int"
        items, width = list(map(_literal, array.ravel().tolist())), _NUMBERS_IN_A_LINE[kind]
        lines = ",\n".join(", ".join(items[i : i + width]) for i in range(0, len(items), width))
        self.definitions.append(f"static const {kind} {name}_data[] = {{\n{lines}\n}};")
        return f"{name}_data"

    def _record(self, name: str, record: Record) -> str:
        members = "".join(
            f"    .{field} = {self.value(f'{name}_{field}', item)},\n"
            for field, item in vars(record).items()
        )
        kind = type(record).__name__
        self.definitions.append(f"static const {kind} {name}_table = {{\n{members}}};")
        return f"&{name}_table"


def _literal(number: float) -> str:
    text = repr(number)
    return _NOT_FINITE.get(text, text)


def _descriptions(parts: ModelParts) -> dict[str, str]:
    """What the header's comment says about this model."""
    ranges = [f"{name} in [{low!r}, {high!r}]" for name, (low, high) in parts.ranges.items()]
    faults = list(dict.fromkeys(str(guard.message) for guard in parts.reduced.guards))
    remarks = [f"Its bracket is {'certified' if parts.training.certified else 'an estimate'}."]
    if parts.bracket_fault:
        remarks = ["Its stored bracket is false, so lower and bound must be null."]
    elif not parts.reduced.symmetric:
        remarks.append("It is not symmetric, so it has a bound, but lower must be null.")
    return {
        "physics": _comment(parts.kinematics.name),
        "dim": _comment(parts.kinematics.dim),
        "parameters": _listed([f"{i}: {text}" for i, text in enumerate(ranges)] or ["none"]),
        "remarks": "\n * ".join(remarks),
        "guards": f" It is also refused for these reasons:\n{_listed(faults)}" if faults else "",
    }


def _listed(items: list[str]) -> str:
    return "\n".join(f" *     {_comment(item)}" for item in items)


def _comment(text: object) -> str:
    return _UNSAFE_IN_COMMENT.sub(lambda match: f"<U+{ord(match[0]):04X}>", str(text))


def _identifier(stem: str) -> str:
    name = re.sub(r"[^A-Za-z0-9]", "_", stem)
    return name if name[0].isalpha() else f"model_{name}"
