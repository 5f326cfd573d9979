"""The largest stress in each phase of many loaded cells."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from rb_dolfinx.core.arrays import Array
from rb_dolfinx.core.parameters import Batch
from rb_dolfinx.macro.localization import loaded_cells
from rb_dolfinx.online.fields import LazyFields
from rb_dolfinx.online.kinematics import Kinematics
from rb_dolfinx.online.parts import ModelParts
from rb_dolfinx.physics.voigt import IN_PLANE, OUT_OF_PLANE, voigt_kinematics

_STATES = 4096


def peak_stresses(parts: ModelParts, mu: Batch, loads: Array) -> dict[int, Array]:
    """For each phase, the largest von Mises stress or flux under each load, in the cell's frame."""
    fields, kinematics = parts.fields.get(), parts.kinematics
    labels, measure = np.unique(fields.phases), _measure(kinematics)
    laws = [parts]
    if fields.law_across is not None and fields.law_across.any():
        across = replace(fields, law_matrices=fields.law_across)
        laws.append(replace(parts, fields=LazyFields(across)))
        measure = _measure(voigt_kinematics(3))[:, IN_PLANE + OUT_OF_PLANE]
    peaks = np.zeros((len(labels), len(loads)))
    copies = _reflections(kinematics) if fields.boundary == "mirror" else [1.0]
    for (span, values), signs in itertools.product(mu.chunks(_STATES), copies):
        batch = Batch(values, (span.stop - span.start,))
        blocks = (loaded_cells(law, batch, loads[span] * signs).blocks() for law in laws)
        for block, *others in zip(*blocks, strict=True):
            stress = np.concatenate([block.stress, others[0].stress]) if others else block.stress
            # Squares must neither overflow nor vanish in any units.
            unit = np.abs(stress).max() or 1.0
            entries = np.tensordot(measure / unit, stress, 1)
            squares = np.einsum("i...,i...->...", entries, entries).max(axis=1)
            phases = fields.phases[block.elements]
            for label in np.unique(phases):
                peak = peaks[np.searchsorted(labels, label), span][block.states]
                np.maximum(peak, unit * np.sqrt(squares[:, phases == label].max(axis=1)), out=peak)
    return dict(zip(labels.tolist(), peaks, strict=True))


def lacks_stress_across(parts: ModelParts) -> bool:
    """Whether a model is of plane elasticity, and knows only the stresses in its plane."""
    plane = parts.kinematics.has_rotations and parts.kinematics.dim == 2
    return plane and parts.fields.get().law_across is None


def _measure(kinematics: Kinematics) -> Array:
    """M, such that |M stress| is the von Mises stress, or the size of the flux."""
    if not kinematics.has_rotations:
        return np.eye(kinematics.strains)
    tensors = kinematics.strain.reshape(kinematics.strains, -1, kinematics.dim)
    traces = np.trace(tensors, axis1=1, axis2=2)
    form = 1.5 * kinematics.strain @ kinematics.strain.T - 0.5 * np.outer(traces, traces)
    spectrum, axes = np.linalg.eigh(form)
    return (axes * np.sqrt(np.abs(spectrum))).T[spectrum > 1e-9]


def _reflections(kinematics: Kinematics) -> Array:
    """The signs of the load as each reflected copy of a sample sees it, up to a common sign."""
    flips = np.array(list(itertools.product([False, True], repeat=kinematics.cell_dim)))
    signs = np.where(flips[:, None], kinematics.load_signs, 1.0).prod(axis=2)
    return np.unique(signs * signs[:, :1], axis=0)
