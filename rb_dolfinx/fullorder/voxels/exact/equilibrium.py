"""Finding good fluxes, balancing them, and bounding what is left of their imbalance."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from rb_dolfinx.core.arrays import EPSILON, Array
from rb_dolfinx.core.errors import SolverError
from rb_dolfinx.fullorder.voxels.exact.faces import free_box_constant
from rb_dolfinx.fullorder.voxels.exact.laplacian import MirrorLaplacian, PeriodicLaplacian
from rb_dolfinx.fullorder.voxels.exact.splines import ESTIMATE_ADVICE, Splines
from rb_dolfinx.runtime.logs import log
from rb_dolfinx.runtime.parallel import largest, total

# The descent ends when a step narrows the bracket by less than this share.
_WORTHWHILE = 0.02
_MAX_STEPS = 100
_MAX_ITERATIONS = 50_000
# An energy below this share of a flux's is the round-off of its divergence.
_NOISE = 1e-29
# The factor on a distance that is measured and not proven.
_SAFETY = 10


class Equilibrium:
    """Projects fluxes onto the balanced ones, in the metric of a lumped compliance.

    That is the finite-volume problem in conduction. No bound depends on how well it is solved.

    Attributes:
        unit: The least diagonal compliance, in whose units the solves work.
        coupling: The largest condition number of a compliance that is scaled to a unit diagonal.
        stiffness: The lumped stiffness of each spline, at most 1; zero for those that are held.
    """

    def __init__(self, splines: Splines, compliance: Array) -> None:
        self._splines, self._comm = splines, splines.comm
        diagonals = compliance.diagonal(axis1=1, axis2=2)
        self.unit = float(diagonals.min())
        self._compliance = compliance / self.unit
        self.stiffness = splines.lumped(self._compliance)
        # Lumping drops the coupling of the components, so where that is strong, steps gain less.
        roots = np.sqrt(diagonals)
        self.coupling = float(np.linalg.cond(compliance / roots[:, None] / roots[..., None]).max())
        self._worthwhile = _WORTHWHILE / max(1.0, self.coupling / 4)

        rows = splines.fluxes.owned(self.stiffness).swapaxes(0, 1)
        sums = total(self._comm, [(row.sum(dtype=float), np.count_nonzero(row)) for row in rows])
        means = sums[:, 0] / np.maximum(sums[:, 1], 1)
        typical = np.where(means > 0, means, self.unit / diagonals.min(axis=0))
        softest = self.unit / diagonals.max(axis=0)
        # Without holes, this times the preconditioned residual is about a bound on the error.
        self._spread = float((typical / softest).max())
        uniform, contrast = typical[splines.slots], 1 / float(softest.min())
        self._stiffest = float(typical.max())
        self._anisotropy = math.sqrt(self._stiffest / typical.min())
        self._laplacian = (
            PeriodicLaplacian(splines.grid, uniform, contrast)
            if splines.grid.periodic
            else MirrorLaplacian(splines.potentials, uniform, contrast)
        )

    def best_flux(
        self, strain: Array, stress: Array, upper: float, resolution: float
    ) -> tuple[Array, float]:
        """A multiple of a nearly balanced flux, and about the gap that it leaves below ``upper``.

        It maximizes 2 ⟨s · strain⟩ - ⟨s · compliance s⟩ by projected conjugate gradients, until
        that no longer narrows the gap, or the gap is below ``resolution``. Uniform tractions are
        not varied, but taken from the mean ``stress``.
        """
        splines, size = self._splines, float(np.abs(strain).max())
        scale = self.unit / size / size
        gap, resolution = upper * scale, resolution * scale
        slope, previous, drift, first = splines.load(strain / size), math.inf, 0.0, 0
        if (flux := splines.driven(stress * (self.unit / size))) is None:
            flux = np.zeros(splines.fluxes.length)
        else:
            drift, first = self._worthwhile * max(1e-2 * gap, resolution) / 2, 1
            gap -= self._carry(flux, slope, drift)
        direction = np.zeros(splines.fluxes.length)
        for step in range(first, _MAX_STEPS):
            # The first step leaves a gap that is not known yet.
            enough = self._worthwhile * max(gap if step else 1e-2 * gap, resolution)
            # Loose projections let the flux drift, which matters once the gap is as small.
            restart = drift > max(gap, resolution) / 4
            if restart:
                drift, product = drift / 1e4, math.inf
                direction[:] = 0
                self._correct(
                    splines.imbalance(flux), partial(_constant, drift), self._norm(flux), direction
                )
            elif (product := self._project(slope, enough, may_skip=step > 0)) > 0:
                drift += enough / 2
                splines.respond(self.stiffness, slope, product / previous, direction)
            else:
                break
            image = splines.image(self._compliance, direction)
            rate, curvature = splines.work(direction, slope), splines.work(direction, image)
            length = 1.0 if restart or not curvature > 0 else float(rate / curvature)
            splines.combine(length, direction, 1, flux)
            splines.combine(-length, image, 1, slope)
            del image
            gain, previous = float(length * (2 * rate - length * curvature)), product
            gap -= gain
            width = max(gap, resolution)
            if not restart and gain <= self._worthwhile * width and drift <= width / 4:
                break
        return flux, min(max(gap, resolution) / scale, upper)

    def balance(self, flux: Array, aim: float) -> float:
        """Project a flux in place until its `distance` is below an aim or stalls; return it."""
        self._splines.fluxes.fill(flux)
        splines, norm = self._splines, self._norm(flux)
        residual, distance = splines.imbalance(flux), math.inf
        if self._norm(residual) <= 4 * aim:  # otherwise it cannot be close enough
            distance = self._distance(residual, norm)
        while distance > aim:
            previous = distance

            def allowed(gained: float, distance: float = distance) -> float:
                if distance == math.inf:  # holes make the bound on a distance coarser
                    return aim**2 / (1e3 if splines.has_holes else 5)
                return gained * (0.3 * aim / distance) ** 2

            self._correct(residual, allowed, norm, flux)
            residual, norm = splines.imbalance(flux), max(norm, self._norm(flux))
            distance = self._distance(residual, norm)
            if distance > previous / 2:
                break
        if not math.isfinite(distance):
            raise SolverError("A flux on the voxels is not finite. Check the materials' units.")
        return distance

    def _carry(self, flux: Array, slope: Array, drift: float) -> float:
        """The first step, from a flux with nothing but its tractions. Returns what that gains."""
        splines = self._splines
        splines.respond(self.stiffness, slope, 1.0, flux)
        potential = self._correct(
            splines.imbalance(flux), partial(_constant, drift), self._norm(flux), flux
        )
        image = splines.image(self._compliance, flux)
        gain = 2 * splines.work(flux, slope) - splines.work(flux, image)
        splines.add_strain(-1.0, splines.fluxes.shares, potential, slope)
        splines.combine(-1, image, 1, slope)
        return float(gain)

    def _correct(
        self, residual: Array, allowed: Callable[[float], float], norm: float, to: Array
    ) -> Array:
        """Add the lumped flux that cancels the residual of a flux, and return its potential."""
        potential = self._solve(residual, allowed, _NOISE * norm**2)[0]
        self._splines.add_strain(-1.0, self.stiffness, potential, to)
        self._splines.fluxes.fill(to)
        return potential

    def _distance(self, residual: Array, norm: float) -> float:
        """A bound on √⟨δ · δ⟩ for some δ in the solid whose imbalance is the residual."""
        return self._splines.fluxes.magnification * self._least_change(residual, norm)

    def _least_change(self, residual: Array, norm: float) -> float:
        """The same for the coefficients of δ."""
        splines, grid = self._splines, self._splines.grid
        rounding = 16 * EPSILON * norm
        if splines.has_holes and grid.components == 1:
            drained = splines.forest.drained(residual.reshape(grid.shape)[:, 0])
            return 1.01 * drained / math.sqrt(splines.count) + splines.forest.gain * rounding
        if splines.load_class.uniform_traction and grid.components > 1:
            return free_box_constant(grid.counts) * (self._norm(residual) + rounding)
        period = max(2, max(grid.counts) * (1 if grid.periodic else 2))
        poincare = 1 / math.sin(math.pi / period)
        bound = poincare * (self._norm(residual) + rounding)
        if not splines.has_holes:
            # The second part covers the rounding of the transforms.
            sharper = 1.01 * self._dual_norm(residual) + 0.01 * self._anisotropy * bound
            return min(bound, sharper + poincare * rounding)
        energy = self._solve(residual.copy(), lambda gained: gained / 30, _NOISE * norm**2)[1]
        return max(bound, _SAFETY * math.sqrt(energy))

    def _dual_norm(self, residual: Array) -> float:
        """The distance in a cell without holes, bounded frequency by frequency."""
        laplacian, size = self._laplacian, self._norm(residual)
        if not size > 0:
            return 0.0
        spectrum, unused = laplacian.new_spectrum(), np.zeros(len(residual))
        product = laplacian.descend(0.0, unused, residual, 1 / size, spectrum)
        return math.sqrt(2 * self._stiffest * abs(product) / self._splines.count)

    def _project(self, slope: Array, enough: float, may_skip: bool) -> float:
        """Subtract a potential's strain from a load, so that its lumped flux is nearly balanced.

        Returns:
            That flux's energy; zero if it is not worth a step.
        """
        splines, flux = self._splines, np.zeros(len(slope))
        splines.respond(self.stiffness, slope, 0.0, flux)
        energy, residual = float(splines.work(flux, slope)), splines.imbalance(flux)
        del flux
        if may_skip and energy <= enough:
            return 0.0

        def allowed(gained: float) -> float:
            return max(min(enough / 2, (energy - gained) / 100), enough / 1000)

        potential, gained = self._solve(residual, allowed, _NOISE * energy, from_below=True)
        splines.add_strain(-1.0, splines.fluxes.shares, potential, slope)
        return energy - gained

    def _solve(
        self,
        residual: Array,
        allowed: Callable[[float], float],
        noise: float,
        from_below: bool = False,
    ) -> tuple[Array, float]:
        """The potential whose lumped flux has an imbalance, which is overwritten, and its energy.

        Args:
            allowed: The energy that the error may have, given that of the solution so far.
            noise: The energy of the residual's round-off.
            from_below: Whether to leave the estimate of the error out of the energy.
        """
        splines, potential = self._splines, np.zeros(len(residual))
        size = float(largest(self._comm, [residual.max(), -residual.min()]))
        if not size > 0:
            return potential, 0.0
        residual /= size
        laplacian, unit = self._laplacian, size**2 / splines.count
        direction, image = np.zeros(len(residual)), np.zeros(len(residual))
        spectrum, gains = laplacian.new_spectrum(), list[float]()
        step, scale, gained, previous, extent, remaining = 0.0, 1.0, 0.0, math.inf, 0.0, 0.0
        while len(gains) < _MAX_ITERATIONS:
            product = laplacian.descend(step, image, residual, scale, spectrum)
            remaining = self._spread * product
            if splines.has_holes:  # they bring small eigenvalues, so recent gains count too
                recent = sum(gains[-max(2, len(gains) // 5) :])
                remaining = max(remaining, min(recent, 1e4 * remaining))
            if not unit * product > noise or (gains and unit * remaining <= allowed(unit * gained)):
                break
            laplacian.turn(step, product / previous, scale, spectrum, direction, potential)
            splines.apply(self.stiffness, direction, image)
            curvature, step = float(total(self._comm, direction @ image)), 0.0
            extent, previous = product + (product / previous) ** 2 * extent, product
            if curvature <= 1e-13 * extent:  # only round-off is left, along modes with no energy
                break
            step, scale = product / curvature, product**-0.5
            gains.append(step * product)
            gained += gains[-1]
        else:
            raise SolverError(
                f"The exact certificate's fluxes were not balanced in {len(gains):,} iterations. "
                f"{ESTIMATE_ADVICE}."
            )
        log(self._comm, "cg on the staggered grid: %d iteration(s)", len(gains), detail=True)
        splines.combine(size * step, direction, size, potential)
        return potential, unit * (gained + (0 if from_below else remaining))

    def _norm(self, values: Array) -> float:
        return math.sqrt(self._splines.work(values, values))


def _constant(value: float, _: float) -> float:
    return value
