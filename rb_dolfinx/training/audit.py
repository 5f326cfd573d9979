"""A last check of the bracket against full solves, which shares none of its algebra."""

from __future__ import annotations

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.errors import CertificateError
from rb_dolfinx.core.parameters import describe_point
from rb_dolfinx.core.sampling import Sampler
from rb_dolfinx.kernel.calibration import SAFETY
from rb_dolfinx.training.joint import JointReduction

# The full solve's own error: relative to the energy, and to that of a uniform state.
_RELATIVE, _ABSOLUTE = 1e-9, 1e-13


def audit(reduction: JointReduction, points: Array) -> bool:
    """Test the bracket with one mixed load at each point, and tell whether it had to be widened.

    Raises:
        CertificateError: A bracket that claims a proof misses.
    """
    reduced, sampler = reduction.reduced(), Sampler(reduction.coefficient.ranges)
    random, miss = np.random.default_rng(0), 0.0
    for point, tensor, gap in zip(points, *reduced.bracket(sampler.batch(points)), strict=True):
        mu = sampler.point(point)
        uniform = np.abs(reduced.leading(0).tensor(sampler.batch(point[None]))[0].diagonal())
        # Each load gets a like share of the energy, whatever its units.
        sizes = np.sqrt(np.abs(tensor.diagonal()) + 1e-6 * uniform)
        mix = random.uniform(0.5, 1, len(sizes)) * random.choice([-1, 1], len(sizes))
        load = np.divide(mix, sizes, out=np.zeros_like(mix), where=sizes > 0)
        energy, top = reduction.true_energy(mu, load), load @ tensor @ load
        if reduced.symmetric:
            low, high = top - load @ gap @ load, top
        else:
            width = (np.abs(load) @ np.sqrt(gap.diagonal())) ** 2
            low, high = top - width, top + width
        scale = load**2 @ np.abs(tensor.diagonal())
        excess = max(low - energy, energy - high)
        if excess <= _RELATIVE * scale + _ABSOLUTE * (load**2 @ uniform):
            continue
        if reduction.certified:
            raise CertificateError(
                f"The bracket fails its check at {describe_point(mu) or 'the only point'}: a full "
                f"solve gives the energy {energy:.12g}, outside [{low:.12g}, {high:.12g}]. This is "
                "a fault of rb_dolfinx, or of a contrast beyond double precision."
            )
        miss = max(miss, excess / scale)
    reduction.allowance += SAFETY * miss
    return miss > 0
