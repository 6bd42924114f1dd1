"""An equilibrium as a file holds it: with its correlations, and without its model."""

import dataclasses
from typing import Any, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.checks.tracing import to_host
from .._core.state_checks import Start
from .._core.types import AnyArray
from .._dilated.convergence.joint_state import Background, PreparedState
from .._dilated.convergence.treatment import Size
from .._dilated.model.model import Model
from .._workflows.equilibrium.equilibrate import Equilibrium
from .._workflows.multitime.checks import numbers_of_baths
from .._workflows.multitime.final_state import FinalState, RunEnd


def _unsaved() -> Any:
    return eqx.field(default=None, kw_only=True, metadata={"saved": False})


class StoredEquilibrium(Equilibrium):
    """It cannot be found again, so it has only the sizes of its plan."""

    _origin: Any = _unsaved()
    _limits: Any = _unsaved()
    joint: FinalState = eqx.field(kw_only=True)
    driven: bool = eqx.field(static=True, kw_only=True)
    timed: bool = eqx.field(static=True, kw_only=True)  # its runs begin at the time of `joint`

    @property
    def dims(self) -> tuple[int, int]:
        return self.joint.dims

    @property
    def size(self) -> Size:
        return self.joint.size

    @property
    def is_driven(self) -> bool:
        return self.driven

    def beginning(self) -> Float[Array, ""] | None:
        return self.joint.time if self.timed else None

    def background(self) -> Background:
        return Background(None, self.plan, self.joint.elapsed)

    def shares_baths(self, model: Model) -> Bool[AnyArray, ""] | np.bool_:
        return self.joint.shares_baths(model)

    def found_again(self, size: Size, tol: float | None = None) -> "StoredEquilibrium":
        joint = self.joint.found_again(size)
        return dataclasses.replace(self, joint=joint, matrix=joint.matrix, error=joint.error)

    def placed(self, operator: bool = False) -> Start:
        return self.joint.placed(operator)


def _stored(state: Equilibrium) -> StoredEquilibrium:
    if state.matrix.ndim > 2:
        return jax.vmap(_stored)(state)
    checks = state.plan.hierarchy.sizes[1:] if state.plan.hierarchy else ()
    limits = [found._limits[0] for found in (state, *map(state.found_again, checks))]
    ends = tuple(RunEnd(limit.matrix, limit.rows, limit.error, limit.size) for limit in limits)
    time, (model, _, settling, _) = state.beginning(), state.background()
    joint = FinalState(
        cast(Array, np.zeros(())) if time is None else time,
        state.error,
        state.status,
        state.plan,
        state.dims,
        ends,
        cast(Array, to_host(settling) + np.zeros(())),
        numbers_of_baths(cast(Model, model)),
    )
    public = {f.name: getattr(state, f.name) for f in dataclasses.fields(state) if f.name[0] != "_"}
    return StoredEquilibrium(**public, joint=joint, driven=state.is_driven, timed=time is not None)


def without_models(obj: object) -> object:
    """The object, with any equilibrium in it in the form that a file holds."""
    if isinstance(obj, PreparedState):
        return dataclasses.replace(obj, source=cast(Equilibrium, without_models(obj.source)))
    return _stored(obj) if type(obj) is Equilibrium else obj
