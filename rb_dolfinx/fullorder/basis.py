"""Orthonormal bases whose vectors are spread over the ranks."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.runtime.parallel import total

_ORTHONORMAL = 1e-6


class Basis:
    """A growing set of vectors.

    Args:
        comm: The ranks that share each vector.
        length: The number of entries on this rank.
        metric: The matrix of the inner product, applied to a vector.
    """

    def __init__(self, comm: MPI.Comm, length: int, metric: Callable[[Array], Array]) -> None:
        self.comm, self._metric = comm, metric
        self._store = np.empty((0, length))

    def __len__(self) -> int:
        return len(self._store)

    @property
    def vectors(self) -> Array:
        """The vectors, as rows."""
        return self._store

    def extend(self, vectors: Array) -> None:
        """Append rows as they are."""
        size = len(self)
        try:  # in place: the allocator moves a large block by its pages, without a copy
            self._store.resize((size + len(vectors), self._store.shape[1]))
            self._store[size:] = vectors
        except ValueError:  # a view of it is still in use
            self._store = np.concatenate([self._store, vectors])

    def pair(self, functionals: Array) -> Array:
        """The plain products of some rows with the vectors, of shape (rows, vectors)."""
        return total(self.comm, functionals @ self.vectors.T)

    def norm(self, vector: Array) -> float:
        """The norm of a vector."""
        return float(np.sqrt(abs(total(self.comm, vector @ self._metric(vector)))))

    def lower(self, vectors: Array) -> Array:
        """The metric, applied to each row."""
        if len(vectors) == 1:
            return self._metric(vectors[0])[None]
        return np.reshape([self._metric(vector) for vector in vectors], vectors.shape)

    def complement(self, vectors: Array, floors: Sequence[float] | Array) -> tuple[Array, Array]:
        """Orthonormal rows that, with the basis, span the given ones. The basis is not changed.

        A row whose remainder is no longer than its floor is dropped. This is block Gram–Schmidt,
        run again where normalizing has magnified the round-off.

        Returns:
            The new rows, and the length that each one's remainder had.
        """
        lengths = np.ones(len(vectors))
        for attempt in range(3):
            coordinates = self.pair(self.lower(vectors))
            remainders = vectors - coordinates @ self.vectors
            vectors, norms, kept = self._orthonormalize(remainders, floors)
            lengths, floors = lengths[kept] * norms, np.full(len(vectors), 0.1)
            # Any cancellation counts: each vector hands its error on to all later ones.
            cancelled = norms < np.linalg.norm(coordinates[kept], axis=1)
            if not cancelled.any() and (attempt or len(vectors) < 2):
                break
        return vectors, lengths

    def continues(self, vectors: Array) -> bool:
        """Whether the basis would stay orthonormal with these rows."""
        images = self.lower(vectors)
        own = total(self.comm, images @ vectors.T) - np.eye(len(vectors))
        return bool((np.abs(np.c_[self.pair(images), own]).sum(axis=1) <= _ORTHONORMAL).all())

    def _orthonormalize(
        self, rows: Array, floors: Sequence[float] | Array
    ) -> tuple[Array, Array, list[int]]:
        norms: list[float] = []
        kept: list[int] = []
        for index, floor in enumerate(floors):
            row, done = rows[index], rows[: len(kept)]
            for _ in range(2 if kept else 0):
                row = row - total(self.comm, done @ self._metric(row)) @ done
            if (norm := self.norm(row)) > floor:
                np.divide(row, norm, out=rows[len(kept)])
                norms.append(norm)
                kept.append(index)
        return rows[: len(kept)], np.array(norms), kept
