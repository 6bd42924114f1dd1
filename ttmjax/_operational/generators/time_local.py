"""The time-local generator of each step, and the measures of non-Markovianity."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._core.basis import from_real, to_real
from ..._core.checks.capacity import require_memory
from ..._core.checks.tracing import at_once, is_concrete
from ..._core.errors import TTMError, TTMRuntimeWarning, warn
from ..._core.grid import Grid
from ..._core.linalg import factorise
from ..._core.precision import compiled, epsilon, require_precision
from ..._core.status import Status, describe, first_fault, flag, raise_on_fault
from ..._core.types import AnyArray
from .backflow import largest_backflow
from .lindblad_form import lindblad_form
from .logarithm import logarithm


class TimeLocal(eqx.Module):
    """The result of `Maps.time_local`: entry `k` takes the state from step `k` to step `k + 1`.

    `L ρ = -i[H, ρ] + Σ γ (J ρ J† - ½{J† J, ρ}) - ½{loss, ρ}`. A step that has no generator is NaN.

    Attributes:
        times: the middle of each step.
        generator: the column-stacked `L`.
        hamiltonian: the traceless `H`.
        rates: each step's `γ`, largest first. They may be negative.
        jumps: each step's `J`, traceless and orthonormal.
        loss: zero, unless the maps lose trace.
        negativity: the integral over time of the negative rates' sizes, without the steps that
            have no generator. Up to a factor, it is the measure of Rivas, Huelga and Plenio.
        maps: the column-stacked maps that all this came from.
        status: a `Status` code.
    """

    times: Float[Array, " steps"]
    generator: Complex[Array, "steps n n"]
    hamiltonian: Complex[Array, "steps d d"]
    rates: Float[Array, "steps n-1"]
    jumps: Complex[Array, "steps n-1 d d"]
    loss: Complex[Array, "steps d d"]
    negativity: Float[Array, ""]
    maps: Complex[Array, "steps n n"]
    status: Int[Array, ""]

    def backflow(self) -> tuple[float, Complex[np.ndarray, "2 d d"]]:
        """The largest sum of the rises in trace distance, and the two initial states that give it.

        This is the measure of Breuer, Laine and Piilo, with the distance `½‖ρ₁ - ρ₂‖₁`. The pair
        comes from a seeded search, so the value is a lower bound. This cannot be traced.
        """
        if not is_concrete(self) or self.maps.ndim != 3:
            raise TTMError("`backflow` searches on the host. Call it outside jit, vmap and grad.")
        if not np.isfinite(self.maps).all():
            raise TTMError("The maps hold NaN or infinity. Their `status` may tell why.")
        return largest_backflow(to_real(np.asarray(self.maps)).astype(float))

    def __repr__(self) -> str:
        style = ".3g" if is_concrete(self) and not np.ndim(self.negativity) else ""
        return (
            f"TimeLocal(d={self.jumps.shape[-1]}, steps={self.times.shape[-1]}, "
            f"negativity={self.negativity:{style}}, status={describe(self.status)})"
        )


@compiled
def _time_local(
    maps: Complex[Array, "steps n n"], times: Float[Array, " steps+1"], floors: Array, valid: Array
) -> tuple[TimeLocal, Bool[Array, " steps"], Bool[Array, " steps"]]:
    """The result, which maps can be inverted, and which steps have a generator."""
    real = to_real(maps)
    one, widths = jnp.eye(real.shape[-1], dtype=real.dtype), jnp.diff(times).astype(real.dtype)
    least = lambda matrix: factorise(jnp.linalg.svdvals, jnp.nan_to_num(matrix, posinf=0))[-1]
    regular = jax.lax.map(least, real) > floors
    safe = jnp.concatenate([one[None], jnp.where(regular[:, None, None], real, one)])

    def step(item: tuple[Array, Array, Array]) -> tuple:
        before, after, width = item
        exponent, exists = logarithm(jnp.linalg.solve(before.T, after.T).T)
        return (from_real(exponent / width), *lindblad_form(exponent / width)), exists

    forms, exists = jax.lax.map(jax.checkpoint(step), (safe[:-1], safe[1:], widths))
    exists &= regular & jnp.append(True, regular[:-1])
    negativity = (exists * widths) @ jnp.maximum(-forms[2], 0).sum(axis=1)
    masked = [jnp.where(exists.reshape(-1, *[1] * (x.ndim - 1)), x, np.nan) for x in forms]
    status = first_fault(valid, flag(~regular.all(), Status.NO_GENERATOR))
    fields: tuple = ((times[:-1] + times[1:]) / 2, *masked, negativity, maps, status)
    return TimeLocal(*fields), regular, exists


def time_local(
    maps: Complex[AnyArray, "length n n"],
    grid: Grid,
    noise: Float[AnyArray, " length"],
    valid: Int[AnyArray, ""],
    throw: bool,
) -> TimeLocal:
    """For the maps from step 0, whose singular values mean nothing below their `noise`."""
    require_precision(maps.dtype)
    if math.isqrt(maps.shape[-1]) < 2:
        raise TTMError("These maps act on one level, which has no rates. Give two levels or more.")
    require_memory(
        (12 * len(maps) + 200) * maps[0].size * maps.dtype.itemsize,
        "The generators",
        "Use shorter maps, or fewer levels.",
    )
    steps = len(maps) if grid.points is None else min(len(maps), grid.starts)
    floors = noise[:steps] + epsilon(maps.dtype) ** (2 / 3)
    arguments = maps[:steps], grid.time(np.arange(steps + 1)), floors, valid
    result, regular, exists = at_once(_time_local, *arguments)
    if not is_concrete(result.status):
        return result
    if throw and result.status == Status.NO_GENERATOR:
        step = 1 + int(regular.argmin())
        raise TTMError(
            f"The map from step 0 to step {step} (t = {float(grid.time(step)):.6g}) cannot be "
            f"inverted: a singular value is below {float(floors[step - 1]):.1g}, so there is no "
            "time-local generator there. Use shorter maps, or throw=False for NaN at such steps."
        )
    raise_on_fault(result.status, throw)
    if throw and not exists.all():
        warn(
            f"The steps from {np.flatnonzero(~exists).tolist()!s:.60} to their next have no real "
            "logarithm, so their rates are NaN. Within each, the map passes through one that "
            "cannot be inverted, or turns by half a cycle and needs a smaller dt.",
            TTMRuntimeWarning,
        )
    # The first map is a channel, so its generator is far from one only on the wrong branch.
    if throw and result.rates[0, -1] * float(grid.time(1) - grid.time(0)) < -1:
        warn(
            f"The first step has a rate of {result.rates[0, -1]:.3g}, so dt does not resolve the "
            "dynamics. A Bohr frequency above π/dt shows as large rates of both signs. Use a "
            "smaller dt, or a rotating frame.",
            TTMRuntimeWarning,
        )
    return result
