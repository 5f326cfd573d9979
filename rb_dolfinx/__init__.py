"""Certified reduced-basis homogenization on FEniCSx.

`load` and the model that it returns need NumPy alone. DOLFINx is imported when a name needs it.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from rb_dolfinx.core.errors import (
    CertificateError,
    Error,
    FileError,
    InputError,
    Notice,
    SetupError,
    SolverError,
    ToleranceWarning,
)
from rb_dolfinx.online.model import Model, load
from rb_dolfinx.online.result import Result

if TYPE_CHECKING:
    from rb_dolfinx import library, plot
    from rb_dolfinx.cell.cell import Cell
    from rb_dolfinx.cell.extension import extend_motion
    from rb_dolfinx.cell.shape import Breakpoints, Displacements
    from rb_dolfinx.macro.field import EffectiveField
    from rb_dolfinx.macro.localization import localize
    from rb_dolfinx.macro.problem import MacroProblem
    from rb_dolfinx.macro.reconstruction import reconstruct
    from rb_dolfinx.multiscale.problem import MultiscaleProblem
    from rb_dolfinx.physics.conduction import Conduction
    from rb_dolfinx.physics.elasticity import Elasticity
    from rb_dolfinx.physics.orthotropic import Orthotropic, TransverselyIsotropic
    from rb_dolfinx.physics.solids import Anisotropic, Isotropic
    from rb_dolfinx.physics.stokes import Stokes
    from rb_dolfinx.physics.stretch import Stretch
    from rb_dolfinx.training.train import train

__version__ = "0.2.0"
__all__ = [
    "Anisotropic",
    "Breakpoints",
    "Cell",
    "CertificateError",
    "Conduction",
    "Displacements",
    "EffectiveField",
    "Elasticity",
    "Error",
    "FileError",
    "InputError",
    "Isotropic",
    "MacroProblem",
    "Model",
    "MultiscaleProblem",
    "Notice",
    "Orthotropic",
    "Result",
    "SetupError",
    "SolverError",
    "Stokes",
    "Stretch",
    "ToleranceWarning",
    "TransverselyIsotropic",
    "extend_motion",
    "library",
    "load",
    "localize",
    "plot",
    "reconstruct",
    "train",
]

_LAZY = {
    "Anisotropic": "physics.solids",
    "Breakpoints": "cell.shape",
    "Cell": "cell.cell",
    "Conduction": "physics.conduction",
    "Displacements": "cell.shape",
    "EffectiveField": "macro.field",
    "Elasticity": "physics.elasticity",
    "Isotropic": "physics.solids",
    "MacroProblem": "macro.problem",
    "MultiscaleProblem": "multiscale.problem",
    "Orthotropic": "physics.orthotropic",
    "Stokes": "physics.stokes",
    "Stretch": "physics.stretch",
    "TransverselyIsotropic": "physics.orthotropic",
    "extend_motion": "cell.extension",
    "library": "library",
    "localize": "macro.localization",
    "plot": "plot",
    "reconstruct": "macro.reconstruction",
    "train": "training.train",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f"{__name__}.{_LAZY[name]}")
    return module if name == _LAZY[name] else getattr(module, name)


def __dir__() -> list[str]:
    # help() fetches every name that is listed, which must not fail on a NumPy-only install.
    return [name for name in __all__ if name not in _LAZY or find_spec("dolfinx")]
