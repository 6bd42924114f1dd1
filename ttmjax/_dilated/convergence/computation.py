"""What the convergence loop is given, and what it gives back."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.checks.tracing import to_host
from ..._core.errors import TTMError
from ..._core.plan import Plan
from ..._core.status import Status, first_fault, flag
from ..._core.types import AnyArray, RealLike
from ..._core.watch import missed
from ..model.model import Model
from .choice import bath_treatment_of
from .joint_state import JointState
from .treatment import Estimate, Size

Result = TypeVar("Result")
_OK = np.array(Status.OK, np.int32)


class Computation(NamedTuple, Generic[Result]):
    """Anything that is computed from a joint process.

    Attributes:
        inputs: the first argument of `compute`. The checks of a plan get it with no derivative.
        compute: the result at one size. Its own errors should be below a fifth of the tolerance.
        distance: between two results, like a trace norm; NaN if one has failed.
        duration: the longest time that matters to the result. It may be infinite.
        rows: how many rows `compute` evolves at once.
        source: a start that is correlated with baths, whose size may serve again.
        settling: the time after which a result no longer changes, if its duration is infinite.
        currents: whether it reads each bath's currents, so that no baths may be merged.
    """

    inputs: Any
    compute: Callable[[Any, Size], Result]
    distance: Callable[[Result, Result], RealLike]
    duration: RealLike
    rows: int = 1
    source: JointState | None = None
    settling: Callable[[Result], RealLike] | None = None
    currents: bool = False


class Converged(NamedTuple, Generic[Result]):
    """A result, which may miss the tolerance, and the error that its size leaves."""

    results: tuple[Result, ...]  # after a search, those that checked the first follow it
    estimate: Estimate | None = None  # None where there is one size
    valid: Int[AnyArray, ""] = _OK  # whether traced baths are
    duration: RealLike = 0.0  # over which the baths were fitted

    @property
    def result(self) -> Result:
        return self.results[0]

    @property
    def error(self) -> Float[AnyArray, ""]:
        return (self.estimate.error if self.estimate else 0) + np.zeros(())

    def status(self, own: Int[AnyArray, ""], tol: float) -> Int[Array, ""]:
        """The result's `own` status, with that of its size. A size too small causes much else."""
        own, unmet = to_host(own), ~(to_host(self.error) <= tol)
        effect = unmet & ((own == Status.INACCURATE) | (own == Status.UNPHYSICAL))
        return first_fault(self.valid, own * ~effect, flag(unmet, Status.TOLERANCE_NOT_MET))

    def plan(self, plans: list[Plan]) -> Plan:
        """The plan of a search, from the projectors' `plans` for each of its `results`."""
        plan = plans[0]
        if self.estimate is None:
            return plan
        sampling = plan.sampling and plan.sampling._replace(duration=float(self.duration))
        rank = max(other.rank for other in plans) if plan.rank else 0
        sizes = self.estimate.sizes
        return dataclasses.replace(plan, rank=rank, sampling=sampling, hierarchy=sizes)

    def refusal(
        self, model: Model, tol: float, own: float = 0.0, cause: str = "", stalled: bool = False
    ) -> TTMError:
        """Blames the size, or the `cause` of the result's `own` error if that is as large."""
        own_fault = stalled or (tol / 4 < own < math.inf and self.error < 4 * own)
        if self.estimate is not None and not own_fault:
            cause = bath_treatment_of(self.estimate.sizes.sizes[0]).why_not(model, self.estimate)
        return missed(tol, float(self.error + own), cause)
