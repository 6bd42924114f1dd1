"""The transitions through which a model's system couples to its baths."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ...._core.checks.tracing import at_once, to_host
from ...._core.grid import Grid
from ...._core.linalg import dagger, factorise
from ...._core.precision import compiled
from ...drives.coefficients import Coefficient
from ...model.model import Model, all_weights, hamiltonian_parts, modulations_of
from ..resonances import either
from ..sensitivity import MOST_LINES, Sidebands, Transitions
from .sidebands import sidebands_of

# H is sampled at this many times.
_TIMES = 64
_MOST_GAPS = 1024


class Samples(NamedTuple):
    hamiltonians: Complex[Array, "k D D"]  # at the start, and where each drive is extreme
    couplings: Complex[Array, "baths D D"]
    frequency: Float[Array, ""]  # how fast H changes
    loss: Float[Array, ""]
    sidebands: Sidebands | None


@compiled
def sampled(model: Model, couplings: list[Complex[Array, "_d _d"]], grid: Grid) -> Samples:
    times = jnp.linspace(grid.time(jnp.asarray(0)), grid.time(jnp.asarray(grid.starts)), _TIMES)
    parts = jnp.stack(hamiltonian_parts(model))
    every = jnp.nan_to_num(jax.vmap(lambda t: all_weights(model, t))(times))
    weights, rates = every[:, : len(parts)], jnp.abs(every[:, len(parts) :]).max(axis=0)
    counts = [1 + term.coefficient.is_complex for term in model.terms]
    varying = weights[:, np.repeat([not term.is_constant for term in model.terms], counts)]
    chosen = weights[jnp.hstack([np.zeros(1, int), varying.argmin(axis=0), varying.argmax(axis=0)])]
    steps = jnp.abs(jnp.diff(varying, axis=0)) / jnp.maximum(jnp.ptp(varying, axis=0), 1e-300)[None]
    joint = jnp.stack([jnp.kron(v, np.eye(parts.shape[1] // len(v)) + 0j) for v in couplings])
    norms = [abs(dagger(jump.operator) @ jump.operator).sum(axis=1).max() for jump in model.jumps]
    return Samples(
        jnp.nan_to_num(jnp.tensordot(chosen.astype(parts.dtype), parts, 1)),
        joint,
        2 * steps.max(initial=0) / (times[1] - times[0]),
        rates @ jnp.array(norms),
        sidebands_of(model, grid, joint),
    )


def _transitions(samples: Samples, eigh: Callable[[Any], Any]) -> Transitions:
    """Array methods alone are used, so that a search need not compile what a plan traces."""
    energies, states = eigh(samples.hamiltonians)
    rotated = dagger(states)[:, None] @ samples.couplings[None] @ states[:, None]
    lower = np.tri(energies.shape[1], k=-1)[None]
    gaps = (lower * (energies[:, :, None] - energies[:, None])).reshape(len(energies), -1)
    sizes = (4 * lower * (abs(rotated) ** 2).max(axis=1)).reshape(gaps.shape)
    order = (-sizes[0]).argsort()
    kept, unlisted = order[:_MOST_GAPS], sizes[0, order[_MOST_GAPS:]].max(initial=0)
    undriven = Sidebands(gaps[0, kept], sizes[0, kept], 0 * gaps[0, kept] + np.inf, unlisted)
    # With few levels the last entry, whose strength is zero, fills the list.
    strongest = order[np.arange(MOST_LINES).clip(max=len(order) - 1)]
    # Under a drive the lines fill a band, of which the system meets a few.
    driven = samples.frequency > 0
    spacing = ((gaps * (sizes > 1e-4 * sizes.max())).max() + samples.frequency) / MOST_LINES
    diagonals = rotated.diagonal(axis1=2, axis2=3).real
    return Transitions(
        either(driven, spacing * np.arange(1, MOST_LINES + 1), gaps[0, strongest]),
        either(driven, sizes.max() / MOST_LINES**0.5, sizes[0, strongest]),
        driven * spacing / 2,
        (diagonals.max(axis=2) - diagonals.min(axis=2)).max() ** 2,
        samples.sidebands or undriven,
        samples.loss,
    )


@compiled
def transitions_of(
    model: Model, couplings: list[Complex[Array, "_d _d"]], grid: Grid
) -> Transitions:
    """For couplings that share a fit, and a model without its baths."""
    return _transitions(sampled(model, couplings, grid), lambda H: factorise(jnp.linalg.eigh, H))


def leverage_of(coupling: Complex[np.ndarray, "d d"]) -> float:
    """How far the middle of its eigenvalues is from zero, over half their spread; at least 1."""
    lowest, highest = np.linalg.eigvalsh(coupling)[[0, -1]]
    offset, spread = abs(highest + lowest), highest - lowest
    return float(offset / spread) if 1e-12 * offset < spread < offset else 1.0


def concrete_transitions(model: Model, couplings: list[Any], grid: Grid) -> Transitions:
    """The same for a search, with the couplings' `strength` and without forbidden transitions."""
    found = _transitions(at_once(sampled, model, couplings, grid), np.linalg.eigh)
    # A multiple of the identity has no effect, whatever its fit.
    strength = float(max(np.ptp(np.linalg.eigvalsh(v)) for v in couplings) ** 2) or 1.0
    allowed = found.strengths > 1e-8 * strength
    blur = float(found.blur) * allowed.any()
    static = strength if blur else float(found.static)
    lines, strengths = found.lines[allowed], found.strengths[allowed]
    figures = found.loss, strength, max(map(leverage_of, couplings))
    return Transitions(lines, strengths, blur, static, found.sidebands, *figures)


@compiled
def _peaks(modulations: list[Coefficient], grid: Grid) -> list[Float[Array, ""]]:
    times = jnp.linspace(grid.time(jnp.asarray(0)), grid.time(jnp.asarray(grid.starts)), 4093)
    return [jnp.nan_to_num(abs(jax.vmap(g.traced)(times))).max() for g in modulations]


def at_peak(model: Model, grid: Grid) -> Model:
    """The model with each modulated coupling at its strongest, for which its bath is fitted."""
    terms = {k: term for k, term in enumerate(modulations_of(model)) if term is not None}
    if not terms:
        return model
    peaks = at_once(_peaks, [model.terms[term].coefficient for term in terms.values()], grid)
    couplings = lambda model: [model.baths[k].coupling for k in terms]
    scaled = [
        peak * coupling for peak, coupling in zip(peaks, to_host(couplings(model)), strict=True)
    ]
    return eqx.tree_at(couplings, model, scaled)
