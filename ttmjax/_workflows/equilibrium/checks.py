"""Checks that `equilibrate`, `correlation` and `spectrum` share."""

import numpy as np

from ..._core.checks.arguments import as_positive, require_choice
from ..._core.checks.tracing import is_concrete, is_staging
from ..._core.errors import TTMError
from ..._core.plan import Plan, require_plan
from ..._core.types import RealLike
from ..._dilated.baths.hierarchy.ladder import DEFAULT_TOL
from ..._dilated.model.model import Model
from .runs import Options

# A limit is taken far past this many periods, but a drive that repeats so long is periodic.
PERIODS_CHECKED = 1000


def can_search(*inputs: object) -> bool:
    return is_concrete(inputs) and not is_staging()


def as_options(
    name: str,
    model: Model,
    tol: RealLike | None,
    plan: Plan | None,
    method: str,
    progress: bool | None,
    inputs: object,
) -> Options:
    """The options of the function `name`. Without a plan, its `inputs` must be concrete."""
    require_choice(method, "method", ("auto", "dense", "matrix_free"))
    if plan is not None:
        require_plan(plan)
        if tol is not None:
            raise TTMError("Both `tol` and `plan` were given. Give one: a plan holds its tol.")
        if plan.sampling is None or plan.sampling.purpose != name:
            raise TTMError(f"This `plan` was not made by {name}. Take one from a result of {name}.")
        return Options(plan.tol, method)
    if not can_search(model, inputs, tol):
        result = "...).plan" if name == "equilibrate" else "..., full_output=True).plan"
        raise TTMError(
            f"{name}(tol=...), the default, chooses sizes, so it cannot run under jit, vmap or "
            f"grad. Make plan = {name}({result} for one case outside them, and pass it inside."
        )
    default = DEFAULT_TOL if model.baths else 1e-6 if model.dtype == np.complex128 else 1e-3
    return Options(float(as_positive(default if tol is None else tol, "tol")), method, progress)


def require_double(model: Model, name: str) -> None:
    if model.dtype != np.complex128:
        raise TTMError(
            f"{name} looks infinitely far ahead, where single precision cannot tell a slow decay "
            'from a conserved quantity. Build the model with precision="double".'
        )
