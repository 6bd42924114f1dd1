"""The projector `P_t X = tr_E X ⊗ τ(t)`, for a reference that is a smooth function of time."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._core.linalg import dagger
from ..._core.types import AnyArray
from ..drives.coefficients import NextStop
from ..evolution.continuous import ContinuousProcess
from ..evolution.runge_kutta import PreparedField
from ..references.correlated import CorrelatedPath, embeddings_of


class Fixed(eqx.Module):
    state: Complex[Array, "e e"]

    def __call__(self, t: Float[Array, ""]) -> Complex[Array, "e e"]:
        return self.state


class Path(eqx.Module):
    """τ(t) as a pytree that holds all the numbers it depends on."""

    function: Callable[[Array], AnyArray]
    dtype: np.dtype = eqx.field(static=True)

    def given(self, t: Float[Array, ""]) -> Complex[Array, "e e"]:
        """The user's value, as a matrix, or the rows of a correlated reference."""
        if isinstance(self.function, CorrelatedPath):
            return self.function(t)
        value = jnp.asarray(self.function(t)).astype(self.dtype)
        return value if value.shape == (len(value),) * 2 else jnp.outer(value, value.conj())

    def __call__(self, t: Float[Array, ""]) -> Complex[Array, "e e"]:
        # P is a projector only if the trace is exactly 1.
        value = self.given(t)
        if isinstance(self.function, CorrelatedPath):
            return value
        return (value + dagger(value)) / (2 * jnp.trace(value).real)


class Samples(NamedTuple):
    """τ and dτ/dt at some times."""

    states: Complex[Array, "... e e"]
    slopes: Complex[Array, "... e e"]


class ProjectedField(PreparedField):
    """`Q_t L_t`, with `Q = 1 - P`, for `integrate`."""

    process: ContinuousProcess
    path: Path

    def prepare(self, t: Float[Array, ""]) -> Float[Array, ""]:
        return t

    def act(self, t: Float[Array, ""], rows: Float[Array, "c size"]) -> Float[Array, "c size"]:
        moved = self.process.generator(t, rows)
        return moved - self.process.reduce(moved) @ embeddings_of(self.process, self.path(t))

    def rate(self, t: Float[Array, ""]) -> Float[Array, ""]:
        return self.process.generator.rate(t)

    def stops(self, start: Float[Array, ""], end: Float[Array, ""]) -> NextStop:
        return self.process.generator.stops(start, end)


class Blocks(NamedTuple):
    """How the equation couples the system to the rest, as matrices that act on rows."""

    local: Float[Array, "n n"]  # tr_E L P
    outward: Float[Array, "n size"]  # Q L P - dP/dt
    inward: Float[Array, "size n"]  # tr_E L


def blocks_at(process: ContinuousProcess, t: Float[Array, ""], sample: Samples) -> Blocks:
    embed, slope = jax.jvp(lambda states: embeddings_of(process, states), sample[:1], sample[1:])
    moved, transposed = jax.vjp(lambda rows: process.generator(t, rows), embed)
    local = process.reduce(moved)
    outward = moved - local @ embed - slope
    observables = jax.jacrev(process.reduce)(embed[0])
    return Blocks(local, outward, transposed(observables)[0].T)
