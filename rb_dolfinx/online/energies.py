"""The inside of a result: the two ends of a bracket, with a row for each load."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import CertificateError
from rb_dolfinx.kernel.ordering import crossing_error, first_crossing
from rb_dolfinx.online.kinematics import Kinematics

_LEFT_OUT = (
    "This result has no bounds. Use model.evaluate(mu, bounds=True), or "
    "problem.solve(mu, certificate='exact')."
)


# Not frozen, which would cost a tenth of a compiled evaluation at one point.
@dataclass(slots=True)
class Energies:
    """The tensor and its gap. The thermal load, if there is one, borders both.

    Attributes:
        upper: Shape ``(..., loads, loads)``.
        gap: The upper end minus the lower end, if the bounds were asked for.
        fault: Why there are no bounds though they were asked for.
        mean: Gives the diagonal of the cell's mean coefficient, where that is known.
        exact: Whether the bracket holds the tensor of the continuous problem.
    """

    kinematics: Kinematics
    upper: Array
    gap: Array | None = None
    symmetric: bool = True
    certified: bool = False
    fault: str = ""
    mean: Callable[[], Array] | None = None
    exact: bool = False

    @property
    def known_gap(self) -> Array:
        """The gap, or an error that says why there is none."""
        if self.gap is None:
            raise CertificateError(self.fault or _LEFT_OUT)
        return self.gap

    def checked(self) -> Energies:
        """These energies, unless the ends of the bracket have crossed."""
        if self.gap is not None:
            pair = (
                np.moveaxis(a.reshape(-1, *a.shape[-2:]), 0, -1) for a in (self.upper, self.gap)
            )
            if first_crossing(*pair) is not None:
                raise crossing_error("")
        return self

    def repeated(self, shape: tuple[int, ...]) -> Energies:
        """The energies of one point at many."""
        full = (*shape, *self.upper.shape)
        gap = None if self.gap is None else np.broadcast_to(self.gap, full)
        return replace(self, upper=np.broadcast_to(self.upper, full), gap=gap)

    def stress_error(self, load: Array) -> Array:
        """ρ vᵀDv: bounds the squared A_h⁻¹ norm of the stress error under the load v.

        It is infinite where the lower end of the bracket is not positive definite.
        """
        size, gap = self.kinematics.strains, self.known_gap
        tensor = self.upper[..., :size, :size]
        if not self.symmetric and (unknown := np.isinf(gap[..., 0, 0])).any():
            known = replace(self, gap=np.where(unknown[..., None, None], 0.0, gap))
            return np.where(unknown, np.inf, known.stress_error(load))
        if not self.symmetric:
            tensor, gap = (tensor + tensor.swapaxes(-1, -2)) / 2, size * gap
        block = gap[..., :size, :size]
        ratio = np.abs(_largest_ratio(block, tensor - block))
        energy = np.einsum("...i,...i->...", np.einsum("...ij,...j->...i", gap, load), load)
        return np.multiply(ratio, energy, out=np.zeros_like(ratio), where=energy > 0)


def describe_scope(exact: bool) -> str:
    """What a bracket holds, in words."""
    if exact:
        return "the bracket includes the mesh's error"
    return "the bracket leaves out the mesh's error, which problem.mesh_error(mu) estimates"


def _largest_ratio(top: Array, bottom: Array) -> Array:
    """λmax(bottom⁻¹ top) for symmetric matrices; infinite unless bottom is positive definite."""
    if top.shape[-1] == 2:  # the closed form is ten times faster than LAPACK here
        # It takes fourth powers, which must neither overflow nor vanish in any units.
        scale = np.ldexp(1.0, -np.frexp(bottom[..., :1, :1])[1])
        (a, b), (_, c) = np.moveaxis(top * scale, (-2, -1), (0, 1))
        (p, q), (_, r) = np.moveaxis(bottom * scale, (-2, -1), (0, 1))
        determinant = p * r - q * q
        half_trace = (a * r + c * p) / 2 - b * q
        spread = ((a * r - c * p) / 2) ** 2 + (b * r - c * q) * (b * p - a * q)
        with np.errstate(all="ignore"):
            ratio = (half_trace + np.sqrt(np.abs(spread))) / determinant
        return np.where((p > 0) & (determinant > 0), ratio, np.inf)
    roots = np.sqrt(np.abs(np.diagonal(bottom, axis1=-2, axis2=-1)))
    roots = np.where(roots > 0, roots, 1.0)  # each row is judged on its own scale
    top, bottom = (a / roots[..., None] / roots[..., None, :] for a in (top, bottom))
    spectrum, axes = np.linalg.eigh(bottom)
    definite = spectrum[..., 0] > 0
    axes = axes / np.sqrt(np.where(definite[..., None], spectrum, 1.0))[..., None, :]
    ratio = np.linalg.eigvalsh(axes.swapaxes(-1, -2) @ top @ axes)[..., -1]
    return np.where(definite, ratio, np.inf)
