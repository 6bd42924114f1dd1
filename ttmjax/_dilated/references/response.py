"""The maps as a linear function of the reference, found once by evolving observables backward."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..._core.basis import hermitian_basis
from ..._core.checks.tracing import frozen
from ..._core.precision import compiled, epsilon
from ..drives.coefficients import NextStop
from ..evolution.integrator import Field, integrate
from ..evolution.lindblad_processes import StoredProcess
from ..evolution.process import JointProcess
from ..lindblad.real_forms import from_joint, reduction, to_joint


class _Adjoint(eqx.Module):
    """The Heisenberg picture of a field, in the reversed time `s = -t`."""

    field: Field

    def __call__(self, s: Array, rows: Array) -> Array:
        return jax.vjp(lambda rows: self.field(-s, rows), rows)[1](rows)[0]

    def rate(self, s: Array) -> Array:
        return self.field.rate(-s)

    def stops(self, start: Array, end: Array) -> NextStop:
        forward = self.field.stops(-end, -start)
        margin = 8 * epsilon(start.dtype) * jnp.maximum(abs(start), abs(end))

        def next_stop(s: Array) -> Array:
            later = lambda t: forward(t + margin)
            stop = jax.lax.while_loop(lambda t: later(t) < -s, later, -end)
            return jnp.where(stop > -end, -frozen(stop), jnp.inf)

        return next_stop


def _retreat(evolution: Any, rows: Float[Array, "starts n DD"]) -> Float[Array, "starts n DD"]:
    """Take each start's observables from the end of its step to the beginning."""
    if isinstance(evolution, StoredProcess):
        return rows @ evolution.propagators.swapaxes(1, 2)
    times, field = -evolution.grid.time(jnp.arange(len(rows) + 1)), _Adjoint(evolution.generator)
    back = lambda item: integrate(field, *item, evolution.accuracy)
    return jax.lax.map(back, (rows, times[1:], times[:-1]))


@compiled
def map_response(
    evolution: JointProcess, length: int, dtype: Any
) -> Float[Array, "starts length n n ee"]:
    """The array whose product with the real form of τ_j is the real maps from start j."""
    grid, (d, e) = evolution.grid, evolution.dims
    observables = reduction(evolution.dims, dtype).T
    basis = hermitian_basis(d).astype(dtype)

    def step(rows: Array, _: None) -> tuple[Array, Array]:
        rows = _retreat(evolution, rows[grid.start(jnp.arange(grid.starts) + 1)])
        joint = from_joint(rows).reshape(*rows.shape[:2], d, e, d, e)
        return rows, to_joint(jnp.einsum("soiajb,nji->sonab", joint, basis))

    rows = jnp.broadcast_to(observables, (grid.starts, *observables.shape))
    return jax.lax.scan(step, rows, length=length)[1].swapaxes(0, 1)


def maps_for(
    response: Float[Array, "starts length n n ee"], references: Complex[Array, "starts e e"]
) -> Float[Array, "starts length n n"]:
    return jnp.einsum("slonx,sx->slon", response, to_joint(references))
