"""The package's exceptions and warnings."""


class Error(Exception):
    """Base of every exception that rb_dolfinx raises on purpose."""


class InputError(Error, ValueError):
    """A parameter, formula, material, cell or shape that cannot be used."""


class FileError(Error, OSError):
    """A mesh, model or checkpoint file that cannot be read or written."""


class CertificateError(Error, ValueError):
    """A bound was asked for where it does not apply."""


class SolverError(Error, RuntimeError):
    """A solver did not converge, or the job does not fit in memory."""


class SetupError(Error, ImportError):
    """DOLFINx or another requirement is missing or unsuitable."""


class Notice(UserWarning):
    """Something about the input that was handled, and that the user should know."""


class ToleranceWarning(UserWarning):
    """Training ended above its tolerance. The model's bounds still hold."""
