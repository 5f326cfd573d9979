"""Element matrices in the Walsh basis, and their products with vectors. See stencil.c."""

from __future__ import annotations

import itertools
import math

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.compiler import vector_lanes
from rb_dolfinx.fullorder.voxels.grid import Grid
from rb_dolfinx.fullorder.voxels.native import aligned_zeros, native
from rb_dolfinx.runtime.parallel import total


class Stencil:
    """Applies any material that is constant in each phase.

    A *material* is an array of shape ``(phases, width, width)`` that acts on states. It need not
    be symmetric. Its *table* holds the entries of each phase's element matrix.

    Args:
        grid: The nodes.
        measure: The state's share of each entry of the gradient; a row of zeros is an *extra*.
        pattern: Which entries of a material may be other than zero.
    """

    def __init__(self, grid: Grid, measure: Array, pattern: np.ndarray) -> None:
        self.grid, dim = grid, grid.dim
        extras = np.eye(len(measure))[:, ~measure.any(axis=1)]
        # The kernel's own state: the gradient, in units of its Walsh coefficients, and the extras.
        slopes = np.tile(1 / (2 ** (dim - 1) * grid.spacing), grid.components)
        self._to_state = np.c_[measure * slopes, extras]
        self._from_state = np.linalg.pinv(np.c_[measure, extras])
        self._from_state[np.abs(self._from_state) < 1e-12] = 0
        self._from_state[: len(slopes)] /= slopes[:, None]

        used = np.abs(self._to_state.T) @ pattern @ np.abs(self._to_state) != 0
        shares = _shares(dim, grid.components, used)
        self._shares = np.reshape([*shares.values()], (len(shares), -1)) / math.prod(grid.counts)
        self._few, walsh = grid.void < vector_lanes(), grid.components * 2**dim

        def listed(with_extra: bool) -> str:
            places = [(k, *place) for k, place in enumerate(shares)]
            return " ".join(
                f"X{place}" for place in places if (max(place[1:]) >= walsh) == with_extra
            )

        definitions = {
            "DIM": dim,
            "COMPONENTS": grid.components,
            "EXTRAS": extras.shape[1],
            "Label": f"{grid.layers.dtype}_t",
            "FEW": int(self._few),
            "ENTRY_COUNT": len(shares),
            "PERIODIC(X)": listed(False),
            "UNIFORM(X)": listed(True),
        }
        self._apply = native(grid.comm, __package__, ["stencil.c"], "apply", definitions)
        self._work = aligned_zeros(
            12 * grid.components * (grid.layers.shape[-1] + 2 * vector_lanes())
        )

    def table(self, material: Array) -> Array:
        """The entries that the kernel reads, with zeros for void."""
        own = self._to_state.T @ material @ self._to_state
        entries = own.reshape(len(own), -1) @ self._shares.T
        missing = vector_lanes() - len(own) if self._few else 1
        entries = np.pad(entries, ((0, missing), (0, 0)))
        return np.ascontiguousarray(entries.T) if self._few else entries

    def product(self, table: Array, vector: Array, out: Array) -> float:
        """Write K v into ``out``, and return v · K v."""
        return float(total(self.grid.comm, self._run(table, vector, None, out, None)))

    def residual(self, table: Array, vector: Array, state: Array) -> tuple[Array, Array]:
        """The divergence of the stress of a vector plus a uniform state, and that stress's mean."""
        out = np.empty(self.grid.length)
        return out, self.loaded(table, vector, state, out)[1]

    def make_consistent(self, load: Array) -> None:
        """Take from a load the round-off along those modes that the preconditioner would keep."""

    def field(self, vector: Array) -> Array:
        """The nodal values that a vector stands for."""
        return vector

    def loaded(self, table: Array, vector: Array, state: Array, out: Array) -> tuple[float, Array]:
        """Write the divergence of `residual`. Returns this rank's energy, and the mean stress."""
        sums = np.zeros(len(self._from_state))
        energy = self._run(table, vector, self._from_state @ state, out, sums)
        return energy, total(self.grid.comm, sums) @ self._from_state

    def _run(
        self, table: Array, vector: Array, uniform: Array | None, out: Array, sums: Array | None
    ) -> float:
        grid, vector = self.grid, np.ascontiguousarray(vector, np.float64)
        sizes = len(grid.planes), math.prod(grid.nodes[1:-1]), grid.nodes[-1], grid.layers.shape[-1]
        arrays = grid.layers, table, vector, *grid.neighbours(vector), uniform, out, sums
        return self._apply(*sizes, *arrays, self._work)


def _shares(dim: int, components: int, used: np.ndarray) -> dict[tuple[int, int], Array]:
    """For each entry of the element matrix, the weight of each entry of the material in it.

    The slope along an axis has one term for each monomial m in the other axes, whose coefficient
    is that of m times the axis. Different monomials are orthogonal, and ⟨m²⟩ = 3^-degree.
    """
    gradients = components * dim
    shares: dict[tuple[int, int], Array] = {}

    def slot(entry: int, monomial: int) -> int | None:
        if entry >= gradients:
            return None if monomial else components * 2**dim + entry - gradients
        bit = 1 << (dim - 1 - entry % dim)
        return None if monomial & bit else entry // dim * 2**dim + (monomial | bit)

    for (i, j), monomial in itertools.product(np.argwhere(used).tolist(), range(2**dim)):
        if (row := slot(i, monomial)) is not None and (column := slot(j, monomial)) is not None:
            shares.setdefault((row, column), np.zeros(used.shape))[i, j] = (
                3.0 ** -monomial.bit_count()
            )
    return dict(sorted(shares.items()))
