"""The user's choice of the sets, groups or cell array that are the phases."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral

import numpy as np

from rb_dolfinx.core.errors import InputError
from rb_dolfinx.files.raw_mesh import UNTAGGED, Block, RawMesh, Selection

_LISTED = 40


def as_selection(phases: object) -> Selection:
    """Turn a name, a number or a sequence of them into a tuple."""
    if phases is None:
        return None
    is_sequence = isinstance(phases, Iterable) and not isinstance(
        phases, str | bytes | Mapping | set | frozenset
    )
    items = list(phases) if is_sequence and isinstance(phases, Iterable) else [phases]
    chosen: list[str | int] = [
        str(item) if isinstance(item, str) else int(item)
        for item in items
        if isinstance(item, str | Integral) and not isinstance(item, bool)
    ]
    if not items or len(chosen) < len(items):
        raise InputError(f"phases must be a name, a number or a list of them, not {phases!r}.")
    if len(set(chosen)) < len(chosen):
        raise InputError(f"phases names something twice: {chosen}.")
    return tuple(chosen)


def unknown_choice(choice: str | int, kind: str, known: Sequence[str | int]) -> InputError:
    """Return the error for a choice that the file does not hold."""
    listing = ", ".join(map(repr, known[:_LISTED])) or "none"
    rest = f" and {len(known) - _LISTED} more" if len(known) > _LISTED else ""
    return InputError(f"phases has {choice!r}, which is no {kind}. The file has {listing}{rest}.")


def with_chosen_groups(mesh: RawMesh, phases: Selection, kind: str) -> RawMesh:
    """Untag the elements of all groups but the chosen ones, which keep their numbers."""
    if phases is None:
        return mesh
    present = np.unique(np.concatenate([block.tags for block in mesh.blocks]))
    known: dict[str | int, int] = {name: tag for name, tag in mesh.names.items() if tag in present}
    known |= {tag: tag for tag in present[present != UNTAGGED].tolist()}
    for choice in phases:
        if choice not in known:
            raise unknown_choice(choice, kind, list(known))
    chosen = [known[choice] for choice in phases]
    blocks = [
        Block(block.shape, block.nodes, np.where(np.isin(block.tags, chosen), block.tags, UNTAGGED))
        for block in mesh.blocks
    ]
    return replace(mesh, blocks=blocks)
