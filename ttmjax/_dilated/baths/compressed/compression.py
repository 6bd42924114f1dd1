"""The baths' own dynamics, projected on the few states that a run visits.

Between a past pair of paths and a future one, the baths' influence is `exp(-X - iY)`, where X and
Y are bilinear in the paths. The singular vectors of that matrix are the bath states that are both
reached and felt. Its derivative by the length of the past gives the dynamics among them.

Each pair stands also for its mirror image, with ket and bra exchanged, which makes all states real.
The first state is the empty past, and the first observable the empty future, so the trace is exact.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ...._core.checks.tracing import frozen
from ...._core.types import AnyArray
from .paths import Paths, Sample
from .routines import Routines
from .stability import Damping, Generators, damping_of

# Smaller singular values are rounding errors.
_ROUNDING = 3e-14
_OVERFLOWING = 1e100
# The random subspace in which singular vectors are sought has this many more dimensions.
_OVERSAMPLING = 16


class Modes(NamedTuple):
    """`Re C` and `Im C` of each bath, as `Re Σ amplitudes exp(-rates t) + white δ(t)`."""

    rates: Complex[AnyArray, "baths modes"]
    amplitudes: Complex[AnyArray, "2 baths modes"]
    white: Float[AnyArray, "2 baths"]


def _moments(
    paths: Paths, rates: Complex[AnyArray, "baths modes"], using: Routines
) -> Complex[Array, "2 count baths modes"]:
    """`∫ exp(-ν |t|) dt` over each pair, weighted by the difference and by the sum."""
    ends, values = paths.durations.cumsum(axis=1), np.stack([paths.differences, paths.sums])
    rates = rates + 1e-7 / ends.max()  # a rate may be zero, and any moments give valid states
    spans = using.arrays.expm1(-ends[:, :, None, None] * rates[None, None])
    steps = np.diff(values, axis=2, append=0)
    return using.arrays.einsum("pnsb,nsbk->pnbk", steps + 0j, spans) / rates[None, None]


def _real_product(left: Complex[Array, "a k"], right: Complex[Array, "k b"]) -> Float[Array, "a b"]:
    # NumPy multiplies strided arrays slowly.
    return left.real.copy() @ right.real.copy() - left.imag.copy() @ right.imag.copy()


def _paired(futures: Complex[Array, "f ..."], pasts: Complex[Array, "p ..."]) -> Array:
    return _real_product(futures.reshape(len(futures), -1), pasts.reshape(len(pasts), -1).T)


def _leading(
    matrix: Float[Array, "rows columns"], width: int, using: Routines
) -> tuple[Array, ...]:
    """The leading singular triples, by subspace iteration from the first rows, which are random."""
    linalg = using.arrays.linalg
    orthonormal = lambda vectors: using.factorise(lambda tall: linalg.qr(tall)[0], vectors)
    right = orthonormal(matrix.T @ orthonormal(matrix @ orthonormal(matrix[1 : width + 1].T)))
    left, values, turn = using.factorise(lambda tall: linalg.svd(tall, False), matrix @ right)
    # The same baths must give the same coordinates, however this is computed.
    signs = 1 - 2 * (np.cos(np.arange(len(left)) ** 2.0) @ left < 0)[None]
    return left * signs, values, right @ turn.T * signs


class _Bases(NamedTuple):
    """A state is `Σ pasts |p⟩` plus its mirror image, and an observable is `Re Σ futures ⟨f|`."""

    futures: Complex[Array, "rank count"]
    pasts: Complex[Array, "count rank"]
    kept: Bool[Array, " rank"]
    odd: Bool[Array, " rank"]  # under the reversal of all couplings


def _bases(even: Array, odd: Array, sample: Sample, rank: int, using: Routines) -> _Bases:
    """The observables are orthonormal, so the 2-norm of a row is its mean effect on a future."""
    ahead, behind = (paths.weights / np.linalg.norm(paths.weights) for paths in sample[1::-1])
    arrays, count, width = using.arrays, len(ahead), rank + _OVERSAMPLING
    matrix = arrays.hstack([even - 1, odd]) * ahead[:, None] * np.tile(behind, 2)[None]
    matrix = arrays.where(abs(matrix) < _OVERFLOWING, matrix, 0)  # LAPACK may not return on NaN
    if sample.symmetric:
        # With every pair's reversal in the sample too, the two parts separate.
        sectors, width = arrays.stack([matrix.real, matrix.imag]), width - rank // 3
        left, values, right = using.map(lambda part: _leading(part[0], width, using), (sectors,))
        order = (-values.ravel()).argsort()[: rank - 1]
        left, right = (arrays.hstack(part)[:, order] for part in ([left[0], 1j * left[1]], right))
        values, reversing = values.ravel()[order], order >= width
    else:
        # A future's two parts are neighbours, so that the first rows hold both.
        rows = arrays.stack([matrix.real, matrix.imag], axis=1).reshape(2 * count, -1)
        left, values, right = (part[..., : rank - 1] for part in _leading(rows, width, using))
        left, reversing = left[::2] + 1j * left[1::2], np.zeros(rank - 1, bool)
    kept, empty = values > _ROUNDING, np.eye(1, count)
    futures = (left.conj() * ahead[:, None] * kept[None]).T
    scales = kept / (2 * values.clip(min=_ROUNDING))
    pasts = (right[:count] + 1j * right[count:]) * behind[:, None] * scales[None]
    return _Bases(
        arrays.vstack([empty, futures - futures.real.sum(axis=1)[:, None] * empty]),
        arrays.hstack([empty.T / 2, pasts - pasts.real.sum(axis=0)[None] * empty.T]),
        arrays.append(True, kept),
        arrays.append(False, reversing),
    )


def _projected(
    sample: Sample, modes: Modes, rank: int, using: Routines
) -> tuple[Generators, Bool[Array, " rank"]]:
    """The generators, and which states are more than rounding errors."""
    arrays, (rates, (noise, response), white) = using.arrays, modes
    future, past = _moments(sample.futures, rates, using)[0], _moments(sample.pasts, rates, using)
    kicks, forces = past[0] * noise[None], past[1] * response[None]
    exponent, phase = _paired(future, kicks), arrays.exp(-1j * _paired(future, forces))
    # The influence of the sum of a past and its mirror image, and of their difference over i.
    even, odd = phase * arrays.cosh(exponent), -1j * phase * arrays.sinh(exponent)
    futures, pasts, kept, reversing = _bases(frozen(even), frozen(odd), sample, rank, using)
    on_states = lambda even, odd: 2 * (even @ pasts.real + odd @ pasts.imag)
    columns = on_states(even, odd)
    rows = 2 * (_real_product(futures, even) - 1j * _real_product(futures, odd))
    fading, turning = (_paired(future * rates[None], part) for part in (kicks, forces))
    slopes = 1j * on_states(even * turning - odd * fading, odd * turning + even * fading)

    def of_bath(moments: tuple[Array, ...]) -> tuple[Array, Array]:
        heard, pushed, kick, force = (part.real.sum(axis=1) for part in moments)
        ahead = lambda factors: _real_product(futures * (-1j * factors)[None], columns)
        return ahead(heard) + _real_product(rows * (force - 1j * kick)[None], pasts), ahead(pushed)

    moments = future * noise[None], future * response[None], kicks, forces
    links = using.map(of_bath, tuple(part.swapaxes(0, 1) for part in moments))
    same, others = reversing[:, None] == reversing[None], np.arange(rank) > 0
    # The overlaps of the two bases are the identity, but for rounding and their derivative.
    defect = arrays.diag(kept) - _real_product(futures, columns) * same
    inverse = np.eye(rank) + defect + defect @ defect
    drift = inverse @ (_real_product(futures, slopes) * same) * np.outer(others, others)
    links = [inverse[None] @ (part * (same != sample.symmetric)[None]) for part in links]
    kick, force = ((-rates[None] * part).real.sum(axis=2).T for part in (kicks, forces))
    motions = 2 * _real_product(force - 1j * kick, pasts) * (reversing == sample.symmetric)[None]
    sides = links[0], links[1] * others[None, :, None]
    return Generators(drift, *sides, arrays.asarray(white), motions), kept


def compress(
    sample: Sample, modes: Modes, rank: int, room: int, using: Routines
) -> tuple[Generators, Damping, Float[Array, ""]]:
    """The generators on `rank` states, their damping, and the largest modulus of an eigenvalue.

    All are padded to `room` states. A derivative holds the paths and the bases fixed.
    """
    arrays, (generators, kept) = using.arrays, _projected(sample, modes, rank, using)
    # Padding decays at a usual rate, so that it is neither stiff nor taken for slow physics.
    usual = frozen(abs(generators.drift.diagonal()).sum() / kept.sum())
    slowest = frozen(modes.rates.real.min())
    generators = generators._replace(
        drift=generators.drift - arrays.diag(~kept * (usual + slowest))
    )
    damping = damping_of(generators, sample.pairs, slowest, room, using)
    spare = [(0, 0), (0, room - rank), (0, room - rank)]
    drift, *links = (arrays.pad(part, spare[-part.ndim :]) for part in generators[:3])
    drift = drift - np.diag(np.arange(room) >= rank) * (usual + slowest)
    motions = arrays.pad(generators.motions, spare[:2])
    return Generators(drift, links[0], links[1], generators.white, motions), *damping
