"""Ready-made problems whose mesh only approaches their curved geometry."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar

from rb_dolfinx.fullorder.problem import Problem, set_remeshing

Arguments = ParamSpec("Arguments")
Made = TypeVar("Made", bound=Problem)


def remeshed_by_n(make: Callable[Arguments, Made]) -> Callable[Arguments, Made]:
    """Let ``mesh_error`` double the keyword ``n``, which refines the geometry too."""
    default = inspect.signature(make).parameters["n"].default

    @wraps(make)
    def remembering(*arguments: Arguments.args, **options: Arguments.kwargs) -> Made:
        problem = make(*arguments, **options)
        kept: dict[str, Any] = {
            key: dict(v) if isinstance(v, Mapping) else v for key, v in options.items()
        }
        kept["n"] = 2 * kept.get("n", default)
        set_remeshing(problem, partial(make, *arguments, **kept))
        return problem

    return remembering
