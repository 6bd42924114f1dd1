"""The search for a fixed count of integrator steps, for a plan that serves a batch. Host code."""

import dataclasses
import math

from ..._core.grid import Grid
from ..._core.plan import Plan
from ..._core.state_checks import Start
from ..._core.watch import current_watch
from ..lindblad.costs import sweep_of
from ..lindblad.halving import can_count_steps
from ..model.model import Model
from ..projection.run import SaveSpec
from .projector import replay_run
from .treatment import Request

# For fewer members, the compilation that this search needs would not pay.
_MANY = 256


def with_substeps(plan: Plan, model: Model, start: Start, grid: Grid, request: Request) -> Plan:
    """The plan with the fewest steps that leave half its tolerance for harder members.

    It stays adaptive unless it keeps the whole space, and a count would be the quicker.
    """
    whole = plan.dense and plan.rank >= (model.dims[0] * model.dims[1]) ** 2
    suited = whole and request.accuracy is None and can_count_steps(model)
    if not suited or current_watch().members < _MANY:
        return plan
    save, pairs, most = SaveSpec(max(1, request.steps)), 1, 4 + sweep_of(model, grid)
    # No count is reported to be better than adaptive steps, whose error over a run is below this.
    enough = max(plan.tol / 2, min(plan.tol, 1.01 * plan.accuracy * request.steps))
    while pairs <= most and not current_watch().runs_out():
        run = replay_run(model, None, start, grid, request, save, plan, substeps=2 * pairs)
        if run.error <= enough:
            return dataclasses.replace(plan, substeps=2 * pairs)
        pairs = math.ceil(1.1 * pairs)
    return plan
