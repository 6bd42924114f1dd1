"""The transition frequencies of a driven system, from its Floquet states. Traced code.

Kicks and strong drives have them far beyond any gap of H.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ...._core.grid import Grid
from ...._core.linalg import dagger, factorise
from ...._core.precision import epsilon
from ...._core.types import AnyArray
from ...model.model import Model, all_weights, coefficients_of, hamiltonian_parts
from ..sensitivity import Sidebands

# Each step is cut into so many equal pieces, while all their matrices hold at most so many numbers.
_PIECES, _FEWEST, _MOST, _MOST_NUMBERS = 32, 256, 2**13, 2**20
_CANDIDATES = 128
_MOST_PHASE = 1.0
# Any phase serves at which no two quasi-energies have the same cosine.
_PHASE = np.exp(0.7390851j)


def _sampled(
    model: Model, bounds: Float[AnyArray, " 2"], count: int
) -> tuple[Float[Array, " k+1"], Float[Array, "2 k parts"], Array]:
    """Cuts at `count` equal pieces and at the drives' edges, the weights at Gauss's nodes between
    the cuts, and which of them are the equal ones."""
    start, end = jnp.asarray(bounds)
    rules = [c.stops(start, end) for c in coefficients_of(model).values()]
    margin = 8 * epsilon(model.dtype) * jnp.maximum(jnp.abs(start), jnp.abs(end))

    def following(t: Array, _: None) -> tuple[Array, Array]:
        stop = jnp.stack([end, *(rule(t + margin) for rule in rules)]).min()
        return stop, stop

    equal = jnp.linspace(start, end, count + 1)
    times = jnp.sort(jnp.append(equal, jax.lax.scan(following, start, length=count // 2)[1]))
    nodes = times[:-1, None] + jnp.diff(times)[:, None] * (0.5 + np.array([[-1, 1]]) / 12**0.5)
    weights = jax.vmap(jax.vmap(lambda t: all_weights(model, t)))(nodes.T)
    return times, jnp.nan_to_num(weights), jnp.searchsorted(times, equal)


def _rotations(
    phases: Complex[Array, "k D D"],
) -> tuple[Complex[Array, "k D D"], Float[Array, " k"]]:
    """`exp(-i phases)`, up to a common phase, and the spread of its angles."""
    if phases.shape[-1] != 2:
        angles, axes = factorise(jnp.linalg.eigh, phases)
        return axes * jnp.exp(-1j * angles)[:, None] @ dagger(axes), jnp.ptp(angles, axis=1)
    # A qubit's has a closed form. A batch would factorise its matrices one at a time.
    phases, one = jax.lax.stop_gradient(phases), np.eye(2, dtype=phases.dtype)[None]
    axes = phases - one * jnp.trace(phases, axis1=1, axis2=2)[:, None, None] / 2
    angles = jnp.hypot(axes[:, :1, :1].real, jnp.abs(axes[:, :1, 1:]))
    return jnp.cos(angles) * one - 1j * jnp.sinc(angles / np.pi) * axes, 2 * angles.ravel()


def _harmonics(samples: Complex[Array, "k D D"]) -> Complex[Array, "k D D"]:
    """The Fourier coefficients of 2ⁿ samples, by two products.

    With JAX's FFT, a sweep could not run its chunks side by side on a CPU.
    """
    count = len(samples)
    few = 1 << (count.bit_length() - 1) // 2
    many = count // few
    phases = lambda a, b, n: np.exp(-2j * np.pi * np.outer(np.arange(a), np.arange(b)) / n)
    partial = jnp.tensordot(phases(many, many, many), samples.reshape(many, few, -1), 1)
    partial *= phases(many, few, count)[:, :, None] / count
    return jnp.tensordot(phases(few, few, few), partial, (1, 1)).reshape(samples.shape)


def _floquet_lines(
    model: Model,
    bounds: Float[AnyArray, " 2"],
    count: int,
    couplings: Complex[AnyArray, "baths D D"],
) -> tuple[Float[AnyArray, " lines"], Float[AnyArray, " lines"], Float[AnyArray, ""]]:
    """The strongest lines' places and strengths, and the most that another's strength can be, if
    the time within `bounds` repeats."""
    times, weights, equal = _sampled(model, bounds, count)
    eigh = lambda matrix: factorise(jnp.linalg.eigh, matrix)
    parts = jnp.stack(hamiltonian_parts(model)) + 0j
    spans = jnp.diff(times)[:, None, None]
    early, late = jnp.tensordot(weights[..., : len(parts)] + 0j, parts, 1) * spans[None]
    # Magnus's series to fourth order, as a line must be placed to within the system's decay rate.
    pieces, turns = _rotations((early + late) / 2 + 1j / 48**0.5 * (early @ late - late @ early))
    identity = jnp.eye(len(parts[0]), dtype=pieces.dtype)
    pieces = jax.lax.scan(lambda before, piece: (piece @ before,) * 2, identity, pieces)[1]
    whole, moved = pieces[-1], pieces[equal[1:] - 1]
    states = eigh(_PHASE * whole + dagger(_PHASE * whole))[1]
    phases = -jnp.angle(jnp.diagonal(dagger(states) @ whole @ states))
    fractions = np.arange(1, count + 1)[:, None, None] / count
    modes = moved @ states * jnp.exp(1j * fractions * phases[None, None])
    strengths: Any = 0
    for coupling in couplings:
        amplitudes = _harmonics(dagger(modes) @ coupling @ modes)
        strengths = jnp.maximum(strengths, 4 * jnp.abs(amplitudes) ** 2)
    harmonics = 2 * np.pi * np.fft.fftfreq(count, 1 / count)[:, None, None]
    lines = (harmonics + (phases[:, None] - phases[None])[None]).ravel() / (times[-1] - times[0])
    strengths = jnp.where(lines > 0, jnp.nan_to_num(strengths.ravel()), 0)
    kept = jax.lax.top_k(strengths, _CANDIDATES)[1]
    # Where H turns by more between samples, its lines appear at other harmonics than their own.
    aliased = (turns.sum() > _MOST_PHASE * count) | (count < _FEWEST)
    return jnp.abs(lines[kept]), strengths[kept], strengths[jnp.where(aliased, kept[0], kept[-1])]


def sidebands_of(
    model: Model, grid: Grid, couplings: Complex[AnyArray, "baths D D"]
) -> Sidebands | None:
    """The lines of the period and the transient, or None without a drive."""
    if all(term.is_constant for term in model.terms):
        return None
    found, unlisted = [], jnp.zeros(())
    for first, last in [(grid.transient, grid.starts), (0, grid.transient)][
        : 1 + bool(grid.transient)
    ]:
        wanted = min(_PIECES * (last - first), _MOST, _MOST_NUMBERS // couplings[0].size)
        # Many levels get fewer pieces, and then a line may be anywhere.
        fewest = int(np.clip(_MOST_NUMBERS // couplings[0].size, 2, _FEWEST))
        count = 1 << (max(fewest, wanted) - 1).bit_length()  # few shapes, as each compiles
        bounds = jnp.asarray(grid.time(jnp.asarray([first, last])))
        lines, strengths, others = _floquet_lines(model, bounds, count, couplings)
        life = np.inf if last == grid.starts else bounds[1] - bounds[0]
        found.append(jnp.stack([lines, strengths, jnp.full_like(lines, life)]))
        unlisted = jnp.maximum(unlisted, others)
    lines, strengths, lives = jnp.concatenate(found, axis=1)
    return Sidebands(lines, strengths, lives, unlisted)
