"""A run as its first steps and the projector that carries it on."""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core.types import AnyArray, ArrayT
from .reduced import Reduced, unfold


class SaveSpec(NamedTuple):
    """What is saved: every so many steps, the system's coordinates or their product with this."""

    every: int = 1
    features: Float[AnyArray, "n f"] | None = None
    span: bool = False  # the projector's joint states too

    def read(self, coordinates: Float[ArrayT, "... n"]) -> Float[ArrayT, "... f"]:
        return coordinates if self.features is None else cast(ArrayT, coordinates @ self.features)


class Run(NamedTuple):
    """The saved steps up to `lead`, and from there `reduced`, unless the run ends there."""

    head: Float[Array, "saved parts f"]
    lead: int
    reduced: Reduced | None
    bound: Float[Array, ""]  # the projector's error; NaN if the integrator failed
    drift: Float[Array, ""]  # the integrator's, estimated

    @property
    def error(self) -> Float[Array, ""]:
        return self.bound + self.drift


def saved_values(run: Run, keep: SaveSpec, steps: int) -> Float[Array, "saves parts f"]:
    """All that `keep` asks for, from step 0 to `steps`."""
    count = steps // keep.every + 1 - len(run.head)
    if run.reduced is None or count <= 0:
        return jnp.asarray(run.head)
    if run.lead == 0:  # which spares a copy
        return unfold(run.reduced, 0, keep.every, count + 1)
    first = len(run.head) * keep.every - run.lead
    return jnp.concatenate([run.head, unfold(run.reduced, first, keep.every, count)])
