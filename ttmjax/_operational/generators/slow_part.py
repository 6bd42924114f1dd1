"""The d² modes of a process that outlast the others, and the generator that they obey. Traced."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..._core.linalg import factorise
from ..._core.precision import compiled
from ..._core.types import AnyArray
from .logarithm import logarithm
from .modes import (
    DOUBLINGS,
    Modes,
    Process,
    Realisation,
    Window,
    bounded,
    differentiable,
    inverse_of,
    modes_of,
    realise,
)

# Errors are followed for this many lifetimes of the slowest mode, or lengths of the maps.
_LIFETIMES, _SAMPLES = 16, 64
# What still moves after the delay must be this many times what is left out.
_INFORMATIVE = 4


class SlowPart(NamedTuple):
    """`Λ_k ≈ exp(k exponent) slip` from step `delay` on. Distances bound the trace norm."""

    exponent: Float[Array, "n n"]
    slip: Float[Array, "n n"]
    delay: Float[Array, ""]  # infinite if the other modes never fade
    remainder: Float[Array, ""]  # what those add after the delay
    doubt: Float[Array, ""]  # how far the modes are from the maps, and from those of fewer steps
    mismatch: Float[Array, ""]  # how far the generator is from its modes
    lifetime: Float[Array, ""]  # of the slowest mode that decays
    rivalry: Float[Array, ""]  # the most that a chosen rate is of one that could replace it
    separated: Bool[Array, ""]
    unambiguous: Bool[Array, ""]
    modes: Modes
    process: Process
    steps: Float[Array, " samples"]  # at which two processes are compared


def _distance(one: Float[Array, "k n n"], other: Float[Array, "k n n"]) -> Float[Array, " k"]:
    return one.shape[-1] ** 0.25 * jnp.linalg.norm(one - other, axis=(1, 2))


@compiled
def apart(one: SlowPart, other: SlowPart) -> Float[Array, ""]:
    """The distance between two processes at long times, whichever modes were chosen."""
    steps = jnp.concatenate([one.steps, other.steps])
    return _distance(one.process.maps(steps), other.process.maps(steps)).max()


def _choose(
    modes: Modes, values: Complex[Array, " modes"], threshold: Array
) -> tuple[Bool[Array, " modes"], Float[Array, ""]]:
    """The modes that stay longest above the threshold, and their `rivalry`.

    A mode counts only as far as the system tells it from those already chosen. Conjugate modes
    are chosen together.
    """
    n, paired = len(modes.outputs), values.imag != 0
    outputs = modes.outputs * (n**0.25 * jnp.linalg.norm(modes.inputs, axis=1))[None]
    rates = jnp.maximum(-modes.exponents.real, 2.0**-DOUBLINGS)

    def pick(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        chosen, news = state
        # At this phase the two parts are orthogonal, and the imaginary one is the shorter.
        news = news * jnp.exp(-0.5j * jnp.angle((news**2).sum(axis=0)))[None]
        parts = jnp.stack([news.real, news.imag])
        sizes = jnp.linalg.norm(parts, axis=1)
        excess = jnp.log(jnp.maximum(jnp.where(paired, sizes[1], sizes[0]) / threshold, 1e-30))
        lasts = jnp.where(excess > 0, excess / rates, excess)
        fits = ~chosen & (values.imag >= 0) & (chosen.sum() + 1 + paired <= n)
        best, wanted = jnp.argmax(jnp.where(fits, lasts, -jnp.inf)), fits.any()
        taken = jnp.arange(len(values)) - best  # LAPACK puts a mode's conjugate after it
        chosen |= wanted & ((taken == 0) | ((taken == 1) & paired[best]))
        units = parts[:, :, best] / jnp.maximum(sizes[:, best, None], 1e-30)
        units = units.at[1].multiply(paired[best])
        rivals = jnp.where(wanted & (lasts > abs(lasts[best]) / 2), rates[best] / rates, 0)
        return (chosen, news - units.T @ (units @ news)), rivals

    (chosen, _), rivals = jax.lax.scan(pick, (jnp.zeros_like(paired), outputs), length=n)
    return chosen, jnp.where(chosen[None], 0, rivals).max()


def _invariant(
    step: Float[Array, "modes modes"],
    right: Complex[Array, "modes modes"],
    left: Complex[Array, "modes modes"],
    gaps: Complex[Array, "others n"],
) -> Complex[Array, "modes n"]:
    """A basis for the span of the first n eigenvectors. Newton's steps give it a derivative."""
    n = gaps.shape[1]
    basis, triangle = factorise(jnp.linalg.qr, right[:, :n])
    inverse = factorise(jnp.linalg.inv, triangle)
    for _ in range(2):
        moved = step @ basis
        leak = moved - basis @ inverse_of(left[:n] @ basis) @ (left[:n] @ moved)
        basis += right[:, n:] @ (left[n:] @ leak @ triangle / gaps) @ inverse
    return basis


def _restricted(
    found: Realisation, chosen: Bool[Array, " modes"]
) -> tuple[Float[Array, "n n"], Float[Array, "n n"]]:
    """The system's map over one step within the chosen modes, and their share at step 0."""
    process, n, order = found.process, len(found.process.read), jnp.argsort(~chosen, stable=True)
    values, right, left = found.values[order], found.right[:, order], found.left[order]
    gaps = values[None, :n] - values[n:, None]
    gaps, step = jnp.where(abs(gaps) > 1e-12, gaps, 1), process.step.astype(right.dtype)
    span, dual = _invariant(step, right, left, gaps), _invariant(step.T, left.T, right.T, gaps).T
    shown = process.read @ span
    motion, share = jnp.split(
        shown @ jnp.linalg.solve(dual @ span, dual @ jnp.hstack([step @ span, process.enter])), 2, 1
    )
    return jnp.linalg.solve(shown.T, motion.T).T.real, share.real


def _fading(weights: Array, rates: Array, threshold: Array) -> Float[Array, ""]:
    """The first step at which these modes together are within the threshold."""

    def halve(step: Array, span: AnyArray) -> tuple[Array, None]:
        return step - span * (weights @ jnp.exp(-rates * (step - span)) <= threshold), None

    spans = 2.0 ** np.arange(DOUBLINGS - 1, -1, -1)
    step = jax.lax.scan(halve, 2 * spans[0] - 1, spans)[0]
    return jnp.where(step < spans[0], step, jnp.inf)


@compiled
def slow_part(
    window: Window,
    shorter: Window,
    lead: Float[AnyArray, ""],
    noise: Float[AnyArray, ""],
    threshold: Float[AnyArray, ""],
    keeps_trace: Bool[AnyArray, ""],
) -> SlowPart:
    """From two windows on maps that begin `lead` steps after step 0.

    The other modes are to stay within `threshold` after the delay.
    """
    window, shorter = jax.tree.map(jnp.asarray, (window, jax.lax.stop_gradient(shorter)))
    noise, threshold = jax.lax.stop_gradient((noise, jnp.asarray(threshold)))
    found, n, length = realise(window, noise), window.before.shape[-1], 2 * window.offsets[-1]
    modes = modes_of(found, noise)
    chosen, rivalry = _choose(modes, found.values, threshold)
    weights, rates = modes.weights, -modes.exponents.real
    delay = _fading(weights * ~chosen, rates, threshold)
    begin = jnp.where(delay < jnp.inf, delay, 0)
    left_over, moving = weights * jnp.exp(-rates * begin), chosen & (modes.exponents != 0)
    informative = (delay == 0) | ~moving.any() | (left_over @ moving > _INFORMATIVE * threshold)
    lifetime = jnp.where((weights > threshold) & (rates > 0), 1 / rates, 0).max()
    horizon = _LIFETIMES * jnp.maximum(lifetime, length)

    memory = jnp.minimum(jnp.where(begin > 0, begin, length), length // 2)
    step, slip = _restricted(found._replace(process=differentiable(found, window, memory)), chosen)
    exponent, unambiguous = logarithm(step)
    exponent = exponent.at[0].multiply(~keeps_trace)
    slip = jax.scipy.linalg.expm(-lead * exponent) @ slip
    slip = slip.at[0].set(jnp.where(keeps_trace, jnp.eye(n)[0], slip[0]))

    process, later = bounded(found, noise), jnp.round(horizon ** np.linspace(0, 1, _SAMPLES)) - 1
    steps = jnp.minimum(begin, length // 2) + later
    known = jnp.concatenate([window.offsets, window.offsets[-1] + window.offsets])
    maps = jax.lax.stop_gradient(jnp.concatenate([window.before[0], window.before[-1]]))
    at_known, at_steps, delayed = jnp.split(
        process.maps(jnp.concatenate([known, steps, begin + later])),
        [len(known), len(known) + _SAMPLES],
    )
    rival = bounded(realise(shorter, noise), noise).maps(steps)
    doubt = _distance(at_known, maps).max(where=known >= steps[0], initial=0)
    doubt += _distance(at_steps, rival).max()

    others = modes._replace(inputs=modes.inputs * ~chosen[:, None]).maps(begin + later)
    own = jax.lax.stop_gradient(Process(jnp.eye(n), jax.scipy.linalg.expm(exponent), slip))
    mismatch = _distance(own.maps(lead + begin + later) + others, delayed).max()
    separated = (delay < jnp.inf) & informative & jnp.isfinite(step).all()
    figures = delay + lead, left_over @ ~chosen, doubt, mismatch, lifetime, rivalry
    return SlowPart(exponent, slip, *figures, separated, unambiguous, modes, process, steps)
