"""Checks that `equilibrate`, `correlation` and `spectrum` share."""

import numpy as np

from ..._core.checks.arguments import require_choice
from ..._core.errors import TTMError
from ..._core.plan import Plan
from ..._core.types import RealLike
from ..._dilated.convergence.choice import as_tolerance
from ..._dilated.convergence.loop import require_search
from ..._dilated.lindblad.scheme import METHODS
from ..._dilated.model.model import Model
from .runs import Options

# A limit is taken far past this many periods, but a drive that repeats so long is periodic.
PERIODS_CHECKED = 1000


def as_options(
    name: str, model: Model, tol: RealLike | None, plan: Plan | None, method: str, inputs: object
) -> Options:
    """The options of the function `name`. Without a plan, its `inputs` must be concrete."""
    require_choice(method, "method", METHODS)
    options = Options(as_tolerance(model, tol, plan), method, plan)
    if plan is None:
        planner = f"{name}(...{', full_output=True' * (name in ('correlation', 'spectrum'))})"
        require_search("sizes", planner, model, inputs)
    elif plan.sampling is None or plan.sampling.purpose != name:
        raise TTMError(f"This `plan` was not made by {name}. Take one from a result of {name}.")
    return options


def require_double(model: Model, name: str) -> None:
    if model.dtype != np.complex128:
        raise TTMError(
            f"{name} looks infinitely far ahead, where single precision cannot tell a slow decay "
            'from a conserved quantity. Build the model with precision="double".'
        )
