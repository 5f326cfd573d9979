"""Plane stress of an ill-conditioned matrix, against its condensation in rational arithmetic."""

from fractions import Fraction

import numpy as np
import pytest

import rb_dolfinx as rb

CELL = [[0, 0, 1], [1, 0, 1], [0, 0, 0]]


def condensed(matrix):
    for k in (2, 3, 4):
        matrix = matrix - np.outer(matrix[k], matrix[k]) / matrix[k, k]
    return matrix[np.ix_([0, 1, 5], [0, 1, 5])].astype(float)


@pytest.mark.parametrize("varying", [[2], [0, 2, 3]])
@pytest.mark.parametrize("stiff", [1, 3])
def test_the_bracket_holds_although_the_complement_cancels(stiff, varying):
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    voigt = axes * np.where(np.arange(6) < 6 - stiff, 1, 1e8) @ axes.T
    voigt = (voigt + voigt.T) / 2
    formulas = voigt.astype(object)
    formulas[varying, varying] = [f"{entry!r} * p" for entry in formulas[varying, varying]]

    def sheet(material, **options):
        materials = {0: rb.Isotropic(E=1, nu=0.3), 1: material}
        return rb.Elasticity(rb.Cell.from_voxels(CELL), materials, plane="stress", **options)

    model = rb.train(sheet(formulas, parameters={"p": (1, 2)}), tol=0, max_size=16, samples=20)
    for p in (1, 1 + 2**-27, 1.25):
        exact = np.vectorize(Fraction)(voigt)
        exact[varying, varying] *= Fraction(p)
        result, full = model.evaluate({"p": p}), sheet(condensed(exact)).solve().tensor
        margins = np.linalg.eigvalsh([result.tensor - full, full - result.lower])
        assert 0 <= margins.min() <= margins.max() <= 1e-4 * full.max()
