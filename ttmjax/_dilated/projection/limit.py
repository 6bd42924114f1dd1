"""Where a reduced process ends up, how fast it gets there, and how well that is known."""

from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._core.linalg import factorise
from ..._core.precision import epsilon, precise
from ..._core.types import RealLike
from .bound import leak_bound
from .replay import remembered_steps
from .run import Run

# What changes by less than this many rounding units in a step counts as conserved.
_CONSERVED = 128
# What has not died after 2 to this power of strides counts as undamped.
DOUBLINGS = 42
# A power of the matrix below the first is negligible, and a signal below the second is rounding.
_DEAD, _SILENT = 1e-16, 1e-13


@jax.custom_jvp
def _split(matrix: Float[Array, "r r"], floor: Float[Array, ""]) -> tuple[Array, Array]:
    """The projector Π on what `matrix` leaves unchanged, and 1 / (1 - matrix) elsewhere."""
    one = jnp.eye(len(matrix), dtype=matrix.dtype)
    finite = jnp.isfinite(matrix).all()
    change = jnp.where(finite, one - matrix, 0)
    left, values, right = factorise(lambda m: tuple(jnp.linalg.svd(m)), change)
    null = values <= floor
    left, right = left * null[None], right.T * null[None]
    fixed = right @ factorise(jnp.linalg.inv, left.T @ right + one * ~null[None]) @ left.T
    inverse = factorise(jnp.linalg.inv, change + fixed) - fixed
    return jnp.where(finite, fixed, jnp.nan), inverse


@_split.defjvp
@precise
def _split_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[tuple, tuple]:
    """The derivative while the number of conserved quantities stays the same."""
    (fixed, inverse), slope = _split(*primals), tangents[0]
    inward, outward = inverse @ (slope @ fixed), (fixed @ slope) @ inverse
    return (fixed, inverse), (
        inward + outward,
        inverse @ slope @ inverse - inverse @ inward - outward @ inverse,
    )


def fixed_projector(matrix: Float[Array, "r r"], stride: RealLike) -> Float[Array, "r r"]:
    """The average of the matrix's powers, which takes a state to its limit."""
    floor = jnp.asarray(_CONSERVED * stride * epsilon(matrix.dtype), matrix.dtype)
    return _split(matrix, floor)[0]


class Fading(NamedTuple):
    """How the rest of a state dies, under a matrix D."""

    powers: Float[Array, "doublings r r"]  # D, D², D⁴, …, and zero once they no longer matter
    needed: Int[Array, ""]  # of those that matter
    lifetime: Float[Array, ""]  # the strides over which errors add up
    remainder: Float[Array, ""]  # the signal that never dies
    signals: Float[Array, " doublings"]  # its size after 1, 2, 4, … strides

    def settling(self, tol: Array, span: Array | float = jnp.inf) -> Float[Array, ""]:
        """The strides until the signal stays below `tol`, and its area below `tol · span`."""
        strides = 2.0 ** jnp.arange(DOUBLINGS)
        signals = jnp.where(
            self.signals > jnp.maximum(_SILENT, 2 * self.remainder), self.signals, 0
        )
        loud = (signals * (1 + strides / span) > tol) & (jnp.arange(DOUBLINGS) < self.needed)
        return 2 * jnp.where(loud, strides, 0).max()


def fading(
    matrix: Float[Array, "r r"], state: Float[Array, "c r"], readout: Float[Array, "r f"] | None
) -> Fading:
    """Follow `state @ matrix^j @ readout` by doubling j."""

    def double(power: Array, _: None) -> tuple[Array, tuple[Array, Array, Array]]:
        fixed, later = jax.lax.stop_gradient((power, state @ power))
        size = jnp.sqrt((fixed**2).sum())
        signal = jnp.linalg.norm(later) if readout is None else jnp.abs(later @ readout).max()
        alive = (size > _DEAD) & (size < 1e100)
        square = lambda power: jnp.where(alive, power, 0) @ jnp.where(alive, power, 0)
        following = jax.lax.cond(eqxi.unvmap_any(alive), square, jnp.zeros_like, power)
        return following, (power, size, jax.lax.stop_gradient(signal))

    _, (powers, sizes, signals) = jax.lax.scan(double, matrix, length=DOUBLINGS)
    index = jnp.arange(DOUBLINGS)
    diverged = jnp.cumsum(~(sizes < 1e100)) > 0
    sizes, signals = jnp.where(diverged, jnp.inf, jnp.stack([sizes, signals]))
    # An oscillation may pass through zero once.
    signals = jnp.maximum(signals, signals[jnp.minimum(index + 1, DOUBLINGS - 1)])
    silent = jnp.argmax(signals <= jnp.maximum(_SILENT, 2 * signals.min()))
    # A mode that this state leaves empty still counts in a derivative, if it dies at all.
    count = jnp.maximum(silent, jnp.argmax(sizes <= _DEAD))
    spans = 2.0 ** index.astype(matrix.dtype)
    lifetime = 2 + jnp.where(index < silent, spans * jnp.minimum(1, sizes), 0).sum()
    powers = jnp.where((index < count)[:, None, None], powers, 0)
    return Fading(powers, count, lifetime, signals[silent], signals)


def lasting_error(
    run: Run,
    steps: RealLike,
    lifetime: Float[Array, ""],
    strides: Float[Array, ""],
    stride: RealLike | None = None,
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The projector's error over `strides`, and the integrator's for ever, for a run of `steps`."""
    assert run.reduced is not None and run.reduced.span is not None
    bound = leak_bound(run.reduced, run.reduced.span.leaks, jnp.maximum(strides, 8 * lifetime))
    # The run took errors to add up until its end, in all that is conserved or very slow.
    stride = run.reduced.readout.shape[1] if stride is None else stride
    remembered = run.lead + stride * lifetime
    ratio = remembered / remembered_steps(run.reduced, steps, run.lead, stride)
    drift = run.drift * jnp.maximum(ratio, jnp.minimum(1, 4 * ratio))
    return jnp.where(jnp.isnan(run.bound), jnp.nan, bound), drift
