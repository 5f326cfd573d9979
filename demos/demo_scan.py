"""From a scan in a TIFF file to a certified curve of stiffness against contrast.

The scan shows particles and a few pores in a binder with E = 1; both solids have nu = 0.3. The
script makes it, with the blur and the noise of a tomography, and thresholds segment it. A scan is
not periodic, so its faces are mirrors. For each unit strain e, the corrector w solves

    div(C(y) (e + strain(w))) = 0,    and    e · C* e = mean of (e + strain(w)) · C (e + strain(w)).

One training run brackets the trilinear elements' C* for every modulus E of the particles.
"""

import time
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import tifffile
from display import COMM, flags, result_path, save, say
from scipy import ndimage

import rb_dolfinx as rb

PORE, BINDER, PARTICLE = range(3)
GREYS, THRESHOLDS = (30, 120, 210), (75, 165)
NU, CONTRASTS = 0.3, (1, 100)
VOXEL = 0.5  # µm


def write_scan(path: Path, n: int) -> None:
    """A stack of n grey slices of n × n pixels, with the voxel size as ImageJ states it."""
    random = np.random.default_rng(0)
    grains, bubbles = (
        ndimage.gaussian_filter(random.normal(size=(n, n, n)), n / 18) for _ in range(2)
    )
    greys = np.where(grains > np.quantile(grains, 0.65), GREYS[PARTICLE], GREYS[BINDER])
    greys[(bubbles > np.quantile(bubbles, 0.95)) & (greys == GREYS[BINDER])] = GREYS[PORE]
    seen = ndimage.gaussian_filter(greys.astype(float), 0.5) + random.normal(0, 8, greys.shape)
    tifffile.imwrite(
        path,
        seen.clip(0, 255).astype(np.uint8),
        imagej=True,
        resolution=(1 / VOXEL, 1 / VOXEL),
        metadata={"axes": "ZYX", "spacing": VOXEL, "unit": "um"},
    )


def voigt_bound(cell: rb.Cell, contrast: np.ndarray) -> np.ndarray:
    """The mean of C11 over the cell, which no microstructure exceeds."""
    fractions = cell.volume_fractions
    return (fractions[BINDER] + fractions[PARTICLE] * contrast) * (1 - NU) / (1 + NU) / (1 - 2 * NU)


def main(n: int = 32, tol: float = 1e-2) -> dict[str, Any]:
    path = result_path("scan.tif")
    if COMM.rank == 0:
        write_scan(path, n)
    cell = rb.Cell.from_image(path, thresholds=THRESHOLDS, void=PORE, boundary="mirror")
    materials = {BINDER: rb.Isotropic(E=1, nu=NU), PARTICLE: rb.Isotropic(E="E", nu=NU)}
    problem = rb.Elasticity(cell, materials, parameters={"E": CONTRASTS})

    start = time.perf_counter()
    model = rb.train(problem, tol=tol)
    trained = time.perf_counter()
    contrast = np.geomspace(*CONTRASTS, 201)
    curve = model.evaluate({"E": contrast})
    evaluated = time.perf_counter()
    check = 140
    full = problem.solve({"E": contrast[check]}, tol=1e-8).tensor
    if COMM.rank == 0:
        model.save(result_path("scan.npz"), fields=False)

    lower, upper = (np.diagonal(end, axis1=1, axis2=2) for end in (curve.lower, curve.tensor))
    width = 1 - lower / upper
    say(
        cell,
        model,
        f"Training took {trained - start:.1f} s, and {len(contrast)} tensors with their brackets "
        f"{1e3 * (evaluated - trained):.1f} ms. The widest is {width.max():.1e} of its entry.",
        f"At E = {contrast[check]:.1f}, C11 lies in [{lower[check, 0]:.5f}, {upper[check, 0]:.5f}]."
        f" A full solve gives {full[0, 0]:.5f}.",
        "Wrote results/scan.tif and results/scan.npz",
    )

    figure = plt.figure(figsize=(11, 6.2))
    above, below = figure.subfigures(2, 1, height_ratios=[1, 1.1])
    rb.plot.slices(cell, ax=above.subplots(1, 3))
    stiffness, widths = below.subplots(1, 2)
    stiffness.loglog(contrast, voigt_bound(cell, contrast), "k:", label="Voigt's bound on C11")
    for index in (0, 5):
        name = f"C{index + 1}{index + 1}"
        stiffness.loglog(contrast, upper[:, index], label=name)
        stiffness.fill_between(contrast, lower[:, index], upper[:, index], alpha=0.3)
        widths.loglog(contrast, width[:, index], label=name)
    stiffness.plot([contrast[check]] * 2, full.diagonal()[[0, 5]], "ko", ms=4, label="full solve")
    widths.axhline(tol, color="k", linestyle="--", label="tol")
    stiffness.set(title="Stiffness over the binder's modulus")
    widths.set(title="Relative width of the certified bracket", ylim=(None, 2 * tol))
    for ax in (stiffness, widths):
        ax.set(xlabel="contrast E", xlim=CONTRASTS)
        ax.legend()
    save(figure, "scan")
    return {"cell": cell, "model": model, "contrast": contrast, "curve": curve}


if __name__ == "__main__":
    main(
        **flags(
            __doc__,
            n=(32, "voxels along a side of the scan"),
            tol=(1e-2, "the widest bracket allowed, relative to its entry"),
        )
    )
