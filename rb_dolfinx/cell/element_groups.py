"""From a file's groups of elements, which may overlap or leave gaps, to one phase for each."""

import numpy as np

from rb_dolfinx.cell.formats.raw_mesh import UNTAGGED, Integers, row_labels
from rb_dolfinx.online.errors import FileError


def assign_phases(
    cells: Integers, tags: Integers, names: dict[str, int]
) -> tuple[Integers, Integers, list[str]]:
    """Return each cell once, its phase, and notices.

    A cell in nested groups, such as "fibre" and "everything", belongs to the innermost. A cell
    in no group belongs to phase 0.
    """
    labels = row_labels(np.sort(cells, axis=1))
    first_rows = np.sort(np.unique(labels, return_index=True)[1])
    notices: list[str] = []
    if len(first_rows) < len(cells):
        phases, notices = _innermost_groups(labels, tags, names)
        cells, tags = cells[first_rows], phases[labels[first_rows]]
    untagged = tags == UNTAGGED
    if untagged.any() and not untagged.all():
        if (tags == 0).any():
            raise FileError(f"{untagged.sum()} elements have no tag, and phase 0 is in use")
        notices.append(f"{untagged.sum()} elements have no tag. They are phase 0.")
    return cells, np.where(untagged, 0, tags), notices


def _innermost_groups(
    labels: Integers, tags: Integers, names: dict[str, int]
) -> tuple[Integers, list[str]]:
    """Return the tag of each distinct cell, by its label, and notices."""
    titles = {tag: repr(name) for name, tag in names.items()}
    groups = {int(tag): np.unique(labels[tags == tag]) for tag in np.unique(tags[tags != UNTAGGED])}
    phases = np.full(labels.max() + 1, UNTAGGED)
    enclosing: dict[int, None] = {}
    for tag in sorted(groups, key=lambda tag: -len(groups[tag])):
        members = groups[tag]
        for outer in set(np.unique(phases[members]).tolist()) - {UNTAGGED}:
            if len(members) == len(groups[outer]) or not np.isin(members, groups[outer]).all():
                raise FileError(
                    f"groups {titles.get(outer, outer)} and {titles.get(tag, tag)} share elements, "
                    "whose phase is therefore ambiguous; put each element in one group"
                )
            enclosing[outer] = None
        phases[members] = tag
    notices = [
        f"Group {titles.get(tag, tag)} contains other groups. Their elements take the phase of "
        "the smaller group."
        for tag in enclosing
    ]
    return phases, notices or ["Elements that the file lists more than once are counted once."]
