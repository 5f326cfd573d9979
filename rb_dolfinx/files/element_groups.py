"""From a file's groups of elements, which may overlap or leave gaps, to one phase for each."""

import numpy as np

from rb_dolfinx.core.errors import FileError
from rb_dolfinx.files.raw_mesh import UNTAGGED, Integers, row_labels


def assign_phases(
    cells: Integers, tags: Integers, names: dict[str, int], are_chosen: bool
) -> tuple[Integers, Integers, list[str]]:
    """Return each cell once, its phase, and notices.

    A cell in nested groups, such as "fibre" and "everything", belongs to the innermost. A cell
    in no group belongs to phase 0. `are_chosen` tells that the user picked the groups.
    """
    labels = row_labels(np.sort(cells, axis=1))
    first_rows = np.sort(np.unique(labels, return_index=True)[1])
    notices: list[str] = []
    if len(first_rows) < len(cells):
        phases, notices = _innermost_groups(labels, tags, names)
        cells, tags = cells[first_rows], phases[labels[first_rows]]
    untagged = tags == UNTAGGED
    if untagged.any() and not untagged.all():
        fault = "are in none of the chosen phases" if are_chosen else "have no tag"
        if (tags == 0).any():
            raise FileError(f"{untagged.sum()} elements {fault}, and phase 0 is in use")
        notices.append(f"{untagged.sum()} elements {fault}. They are phase 0.")
    return cells, np.where(untagged, 0, tags), notices


def _innermost_groups(
    labels: Integers, tags: Integers, names: dict[str, int]
) -> tuple[Integers, list[str]]:
    """Return the tag of each distinct cell, by its label, and notices."""
    titles = {tag: repr(name) for name, tag in names.items()}
    order = np.argsort(tags)
    numbers, starts = np.unique(tags[order], return_index=True)
    parts = zip(numbers.tolist(), np.split(labels[order], starts[1:]), strict=True)
    groups = {tag: np.unique(members) for tag, members in parts if tag != UNTAGGED}
    phases = np.full(labels.max() + 1, UNTAGGED)
    enclosing: dict[int, None] = {}
    for tag in sorted(groups, key=lambda tag: -len(groups[tag])):
        members = groups[tag]
        outers = set(phases[members].tolist())
        if tagged := outers - {UNTAGGED}:
            outer = min(tagged, key=lambda tag: len(groups[tag]))
            if len(outers) > 1 or len(members) == len(groups[outer]):
                raise FileError(
                    f"groups {titles.get(outer, outer)} and {titles.get(tag, tag)} share elements, "
                    "whose phase is therefore ambiguous; list groups that do not in phases="
                )
            enclosing[outer] = None
        phases[members] = tag
    notices = [
        f"Group {titles.get(tag, tag)} contains other groups. Their elements take the phase of "
        "the smaller group."
        for tag in enclosing
    ]
    # An element that is also in a group which was not chosen is listed again, without a tag.
    is_repeated = sum(map(len, groups.values())) < (tags != UNTAGGED).sum() or not groups
    if is_repeated:
        notices.append("Elements that the file lists more than once are counted once.")
    return phases, notices
