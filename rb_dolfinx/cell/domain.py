"""What the solvers need to know about a `Cell`, whether it is a mesh or an image."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np

from rb_dolfinx.cell.lattice import Lattice
from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import InputError

if TYPE_CHECKING:
    from rb_dolfinx.cell.mesh_domain import MeshDomain

# Messages list at most this many phases.
LISTED_PHASES = 12


@dataclass(frozen=True, eq=False)
class Voxels:
    """An image, whole on every rank.

    Attributes:
        regions: For each voxel, its phase's position among the domain's ``fractions``, and the
            number of phases for void. It is C-contiguous along y0, y1, y2, of type uint8, uint16
            or uint32, and read-only.
        sides: The cell's side lengths.
    """

    regions: np.ndarray
    sides: Array


class Domain(ABC):
    """A cell's phases, lattice and findings, which are at hand, and its mesh, which may not be.

    Attributes:
        boundary: The conditions on its faces.
        size: The number of elements on all ranks.
        fractions: The volume fraction of each phase, in ascending order of their numbers.
        names: Phase numbers by name.
        hinges: How many parts hang on the rest at edges or corners only.
        cut_normals: Under "neumann", the unit normals of the faces that can carry no uniform
            traction, since holes cut them or part them from the opposite face. As rows.
        notices: What the user should be told.
        outlined: Whether the cell's boundary is its mesh's outline, whatever the lattice.
        voxels: The image, if the cell is one.
    """

    comm: MPI.Comm
    dim: int
    boundary: str
    lattice: Lattice
    cell_type: str
    geometry_degree: int
    size: int
    fractions: dict[int, float]
    names: dict[str, int]
    has_holes: bool
    hinges: int
    cut_normals: Array
    notices: list[str]
    outlined: bool = False
    voxels: Voxels | None = None

    @property
    @abstractmethod
    def meshed(self) -> MeshDomain:
        """The cell with its DOLFINx mesh. For an image, the first use builds it collectively."""

    @abstractmethod
    def require_unmoved(self) -> None:
        """Refuse to go on if the user has changed the mesh's coordinates. Collective."""

    def phase_number(self, key: Any) -> int:
        """The number of a phase that is given by number or by name."""
        number = self.names.get(key, key)
        if isinstance(number, str) or number not in self.fractions:
            known = self.describe_phases(self.fractions)
            raise InputError(f"The cell has no phase {key!r}. Its phases are {known}.")
        return int(number)

    def describe_phase(self, number: int) -> str:
        """A phase for a message."""
        names = self._names_by_phase.get(number)
        return f"{number} ({', '.join(map(repr, names))})" if names else str(number)

    def describe_phases(self, numbers: Collection[int]) -> str:
        """Phases for a message, which stays short if there are thousands."""
        listed = ", ".join(map(self.describe_phase, [*numbers][:LISTED_PHASES]))
        rest = len(numbers) - LISTED_PHASES
        return f"{listed} and {rest:,} more" if rest > 0 else listed

    @cached_property
    def _names_by_phase(self) -> dict[int, list[str]]:
        names: dict[int, list[str]] = {}
        for name, number in self.names.items():
            names.setdefault(number, []).append(name)
        return names
