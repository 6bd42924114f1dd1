"""Which members of a sweep are searched on their own, and which of their plans serves the rest."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PyTree

from ..._core.errors import TTMError
from ..._core.hierarchy_plan import FittedRates
from ..._core.plan import Plan
from ..._core.watch import current_watch
from ..._dilated.convergence.loop import PlanNeeded
from .member import reported_statuses
from .notes import Choice

# The first plan may cost this many times a usual member's. Each further plan is compiled anew.
_HEADROOM = 4
# From so many members on, sizes may be chosen for the speed of a batch.
_MANY = 32
# Where in the batch the first plan is sought. Those past the third stand in for faulty members.
_PROBES = (0.5, 1.0, 0.0, 0.25, 0.75, 0.125, 0.875, 0.375, 0.625)
# Which of the members that miss is searched, from the mildest to the worst. Each search that
# fails moves on by one, as it is the dearest kind and worse members would fail too.
_AFTER_FAILURES = (1.0, 0.5, 0.0)


class _Found(NamedTuple):
    plan: Plan
    met: bool


def _cost(plan: Plan) -> float:
    """About the work of a run, in units that compare between the members of one sweep."""
    operators = plan.hierarchy.operators if plan.hierarchy else None
    return (operators or 1) * (plan.lead + plan.rank * plan.stride or 1) * (plan.substeps or 1)


def _is_blank(plan: Plan) -> bool:
    """Whether a bath had J = 0, so that its fit can serve no other."""
    fits = [bath.fit for bath in plan.hierarchy.sizes[0].baths] if plan.hierarchy else []
    return any(isinstance(fit, FittedRates) and not any(fit.targets) for fit in fits)


def _plan_in(result: PyTree) -> Plan:
    holds = lambda node: isinstance(node, Plan) or isinstance(getattr(node, "plan", None), Plan)
    nodes = filter(holds, jax.tree.leaves(result, holds))
    plans = {getattr(node, "plan", node) for node in nodes}
    if len(plans) != 1 or not reported_statuses(result):
        raise _Unfit(
            "With `tol`, the result of `function` must hold one `plan` and a `status`. Hand the "
            "keywords on to one call, and return its result, or a part of it as "
            "dict(z=..., status=result.status, plan=result.plan)."
        )
    return plans.pop()


class _Unfit(TTMError):
    """A fault of the function, which no other member would mend."""


class Planner:
    """The searches of one sweep. Host."""

    def __init__(self, function: Callable[..., PyTree], parameters: PyTree, tol: float) -> None:
        self._function, self._parameters, self._tol = function, parameters, tol
        self._found: dict[int, _Found | None] = {}
        self.refusals: dict[int, TTMError] = {}

    def _row(self, member: int) -> PyTree:
        return jax.device_put(jax.tree.map(lambda x: x[member], self._parameters))

    @functools.cached_property
    def _sharers(self) -> int:
        """The members, if they are many and share their baths. A traced search's refusal tells."""
        if (members := len(jax.tree.leaves(self._parameters)[0])) >= _MANY:
            try:
                jax.eval_shape(lambda row: self._function(row, tol=self._tol), self._row(0))
            except (TTMError, TypeError) as error:  # a real fault shows in the search itself
                return members if isinstance(error, PlanNeeded) and error.same_baths else 1
        return 1

    def _solved(self, member: int) -> PyTree:
        row, current_watch().members = self._row(member), self._sharers
        try:
            return self._function(row, tol=self._tol, throw=False)
        except TypeError as error:
            if "keyword argument 'tol'" in str(error):
                raise _Unfit(
                    "With `tol`, `function` must take keywords and hand them on, with no tol or "
                    "plan of its own: sweep(lambda p, **how: solve(..., **how), parameters, tol=)."
                ) from error
            if "keyword argument 'throw'" not in str(error):
                raise
        return self._function(row, tol=self._tol)  # it has its own idea of `throw`

    def _search(self, member: int) -> _Found | None:
        """None for a member whose input is refused."""
        if member not in self._found:
            try:
                result = self._solved(member)
                met = not any(np.any(np.asarray(code)) for code in reported_statuses(result))
                self._found[member] = _Found(_plan_in(result), met)
            except _Unfit as error:
                raise TTMError(str(error)) from error.__cause__
            except TTMError as error:
                self._found[member], self.refusals[member] = None, error
        return self._found[member]

    def _choice(self, plan: Plan, dropped: tuple[int, ...]) -> Choice:
        if plan.tol != self._tol:
            raise TTMError(
                f"`function` was given tol={self._tol:g}, but its result has a plan for "
                f"{plan.tol:g}. Hand the keywords on as they are."
            )
        return Choice(plan, dropped)

    def first(self, members: int) -> Choice:
        """The finest plan of a few members that does not make a usual one pay too much."""
        found: list[_Found] = []
        for member in dict.fromkeys(round(place * (members - 1)) for place in _PROBES):
            found += filter(None, [self._search(member)])
            usable = [each for each in found if not _is_blank(each.plan)]
            if len(usable) == 3 or (usable and current_watch().runs_out()):
                break
        if not (found := usable or found):
            raise next(iter(self.refusals.values()))
        plans = sorted((plan for plan, met in found if met), key=_cost) or [found[0].plan]
        most = _HEADROOM * _cost(plans[(len(plans) - 1) // 2])
        affordable = [plan for plan in reversed(plans) if _cost(plan) <= most]
        # A mild member's fit leaves out what the others feel, and no depth makes up for that.
        terms = lambda plan: sum(plan.hierarchy.terms) if plan.hierarchy else 0
        return self._choice(max(affordable, key=terms), ())

    def next(
        self, missed: Int[np.ndarray, " k"], dropped: tuple[int, ...], growth: int
    ) -> Choice | None:
        """A plan for the `missed` members, which come mildest first, or None if there is none."""
        left = missed.tolist()
        while left and len(dropped) < len(_AFTER_FAILURES) and not current_watch().runs_out():
            member = left.pop(math.floor(_AFTER_FAILURES[len(dropped)] * (len(left) - 1)))
            found = self._search(member)
            if found is not None and found.met and not _is_blank(found.plan):
                plan = found.plan if growth == 1 else found.plan.enlarged(growth)
                return self._choice(plan, dropped)
            dropped = (*dropped, member)
        return None
