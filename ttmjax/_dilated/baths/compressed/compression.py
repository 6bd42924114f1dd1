"""The baths' own dynamics, projected on the few states that a run visits. Traced code.

Between a past pair of paths and a future one, the baths' influence is `exp(-X - iY)`, where X and
Y are bilinear in the paths. The singular vectors of that matrix are the bath states that are both
reached and felt. Its derivative by the length of the past gives the dynamics among them.

Each pair stands also for its mirror image, with ket and bra exchanged, which makes all states real.
The first state is the empty past, and the first observable the empty future, so the trace is exact.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ...._core.linalg import factorise
from ...._core.types import AnyArray
from .paths import Paths, Sample
from .stability import Damping, Generators, damping_of

# Smaller singular values are rounding errors.
_ROUNDING = 3e-14
# The random subspace in which singular vectors are sought has this many more dimensions.
_OVERSAMPLING = 16


class Modes(NamedTuple):
    """`Re C` and `Im C` of each bath, as `Re Σ amplitudes exp(-rates t) + white δ(t)`."""

    rates: Complex[AnyArray, "baths modes"]
    amplitudes: Complex[AnyArray, "2 baths modes"]
    white: Float[AnyArray, "2 baths"]


def _moments(
    paths: Paths, rates: Complex[AnyArray, "baths modes"]
) -> Complex[Array, "2 count baths modes"]:
    """`∫ exp(-ν |t|) dt` over each pair, weighted by the difference and by the sum."""
    ends = jnp.cumsum(paths.durations, axis=1)
    rates = rates + 1e-7 / ends.max()  # a rate may be zero, and any moments give valid states
    values = jnp.stack([paths.differences, paths.sums])
    steps = jnp.diff(values, axis=2, append=jnp.zeros_like(values[:, :, :1]))
    spans = jnp.expm1(-ends[:, :, None, None] * rates[None, None])
    return (steps[..., None] * spans[None]).sum(axis=2) / rates[None, None]


def _paired(
    futures: Complex[Array, "f ..."], pasts: Complex[Array, "p ..."]
) -> Float[Array, "f p"]:
    """The real part of their product."""
    flat = lambda moments: jnp.stack([moments.real, moments.imag], 1).reshape(len(moments), -1)
    return flat(futures.conj()) @ flat(pasts).T


def _leading(matrix: Float[Array, "rows columns"], width: int) -> tuple[Array, Array, Array]:
    """The leading singular triples, by subspace iteration from the first rows, which are random."""

    def orthonormal(vectors: Array) -> Array:
        return factorise(lambda tall: jnp.linalg.qr(tall)[0], vectors)

    right = orthonormal(matrix.T @ orthonormal(matrix @ orthonormal(matrix[1 : width + 1].T)))
    left, values, turn = factorise(lambda tall: jnp.linalg.svd(tall, False), matrix @ right)
    right = right @ turn.T
    # The same baths must give the same coordinates, however this is compiled.
    signs = jnp.where(np.cos(np.arange(len(left)) ** 2.0) @ left < 0, -1, 1)[None]
    return left * signs, values, right * signs


class _Bases(NamedTuple):
    """A state is `Σ pasts |p⟩` plus its mirror image, and an observable is `Re Σ futures ⟨f|`."""

    futures: Complex[Array, "room count"]
    pasts: Complex[Array, "count room"]
    kept: Bool[Array, " room"]
    odd: Bool[Array, " room"]  # under the reversal of all couplings


def _bases(
    direct: Array, mirrored: Array, sample: Sample, rank: Array, room: int, symmetric: bool
) -> _Bases:
    """The observables are orthonormal, so the 2-norm of a row is its mean effect on a future."""
    ahead, behind = (jnp.asarray(paths.weights) for paths in (sample.futures, sample.pasts))
    ahead, behind = ahead / jnp.linalg.norm(ahead), behind / jnp.linalg.norm(behind)
    count, width = len(ahead), room + _OVERSAMPLING
    even, odd = (direct + mirrored) / 2 - 1, 0.5j * (direct - mirrored)
    matrix = jnp.nan_to_num(jnp.hstack([even * behind[None], odd * behind[None]]) * ahead[:, None])
    if symmetric:
        # With every pair's reversal in the sample too, the two parts separate.
        sectors = jnp.stack([matrix.real, matrix.imag])
        left, values, right = jax.lax.map(lambda part: _leading(part, width - room // 3), sectors)
        order = jnp.argsort(-values.ravel())[: room - 1]
        left, right = jnp.hstack([left[0], 1j * left[1]])[:, order], jnp.hstack(right)[:, order]
        values, odd = values.ravel()[order], order >= values.shape[1]
    else:
        # A future's two parts are neighbours, so that the first rows hold both.
        rows = jnp.stack([matrix.real, matrix.imag], axis=1).reshape(2 * count, -1)
        left, values, right = (part[..., : room - 1] for part in _leading(rows, width))
        left, odd = left[::2] + 1j * left[1::2], jnp.zeros(room - 1, bool)
    kept = (np.arange(1, room) < rank) & (values > _ROUNDING)
    values = jnp.where(kept, values, 1)
    futures = (left.conj() * ahead[:, None] * kept[None]).T
    pasts = (right[:count] + 1j * right[count:]) * behind[:, None] * (kept / (2 * values))[None]
    empty = np.eye(1, count)
    return _Bases(
        jnp.vstack([empty, futures - futures.real.sum(axis=1)[:, None] * empty]),
        jnp.hstack([empty.T / 2, pasts - pasts.real.sum(axis=0)[None] * empty.T]),
        jnp.append(True, kept),
        jnp.append(False, odd),
    )


def _real_product(left: Complex[Array, "a k"], right: Complex[Array, "k b"]) -> Float[Array, "a b"]:
    return left.real @ right.real - left.imag @ right.imag


def compress(
    sample: Sample, modes: Modes, rank: Int[AnyArray, ""], room: int, symmetric: bool
) -> tuple[Generators, Damping, Float[Array, ""]]:
    """The generators on `rank` states, their damping, and the largest modulus of an eigenvalue.

    A derivative holds the paths and the bases fixed. With `symmetric` levels, a model that has no
    bias keeps none.
    """
    rates, (noise, response), white = jax.tree.map(jnp.asarray, modes)
    future, past = _moments(sample.futures, rates)[0], _moments(sample.pasts, rates)
    kicks, forces = past[0] * noise[None], past[1] * response[None]
    decay, phase = jnp.exp(-_paired(future, kicks)), jnp.exp(-1j * _paired(future, forces))
    direct, mirrored = phase * decay, phase / decay
    frozen = jax.lax.stop_gradient((direct, mirrored))
    futures, pasts, kept, odd = _bases(*frozen, sample, jnp.asarray(rank), room, symmetric)

    def on_states(direct: Array, mirrored: Array) -> Complex[Array, "count room"]:
        return (direct + mirrored) @ pasts.real + 1j * ((direct - mirrored) @ pasts.imag)

    columns, rows = on_states(direct, mirrored), futures @ direct + (futures @ mirrored).conj()
    fading, turning = (_paired(future * rates[None], part) for part in (kicks, forces))
    slopes = on_states(direct * (1j * turning + fading), mirrored * (1j * turning - fading))

    def of_bath(moments: tuple[Array, ...]) -> Float[Array, "2 room room"]:
        heard, pushed, kick, force = (part.real.sum(axis=1) for part in moments)
        felt = _real_product(rows * (force - 1j * kick)[None], pasts)
        return jnp.stack(
            [
                felt + _real_product(futures * (-1j * heard)[None], columns),
                _real_product(futures * (-1j * pushed)[None], columns),
            ]
        )

    moments = future * noise[None], future * response[None], kicks, forces
    links = jax.lax.map(of_bath, tuple(part.swapaxes(0, 1) for part in moments))
    same = odd[:, None] == odd[None]
    # This is the identity, but for rounding and its derivative.
    overlaps = _real_product(futures, columns) * same + jnp.diag(~kept)
    defect = jnp.eye(room) - overlaps
    inverse = jnp.eye(room) + defect + defect @ defect
    others = np.arange(room) > 0
    drift = inverse @ (_real_product(futures, slopes) * same) * (others[:, None] & others[None])
    links = inverse[None, None] @ (links * (same != symmetric)[None, None])
    # Padding decays at a usual rate, so that it is neither stiff nor taken for slow physics.
    usual = jnp.abs(jnp.diagonal(drift)).sum() / kept.sum()
    slowest = jnp.where(jnp.abs(noise) + jnp.abs(response) > 0, rates.real, usual).min()
    drift -= jnp.diag(~kept * jax.lax.stop_gradient(usual + slowest))
    generators = Generators(drift, links[:, 0], links[:, 1] * others[None, :, None], white)
    return generators, *damping_of(generators, sample.pairs, slowest)
