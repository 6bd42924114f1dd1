"""A seeded sample of the system's pairs of paths, weighted by their influence. Host code.

A pair is the level of the ket and of the bra, in the eigenbasis of the couplings, as functions of
time. Couplings that do not commute have paths of their own, which are drawn independently.
"""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from ...._core.compression_plan import PathLaw
from ...._core.types import AnyArray, RealLike

# Each path is chosen among this many, and there are this many for each state that has room.
_POOL, PATHS = 16, 4
# Paths are padded to this length, so that one compilation serves them all.
MOST_SEGMENTS = 24
# The share of segments whose lengths are spread evenly over all time scales.
_SPREAD = 0.25
# The share of pairs that begin apart, as those of a coherent start do.
_APART = 0.3
# The powers of a pair's influence by which it is chosen, and then weighed.
_CHOICE, _WEIGHT = 0.5, 0.35
# Only so many pairs of levels with a coherence are checked for growing modes.
_MOST_CHECKED = 6


class Paths(NamedTuple):
    """Piecewise constant pairs, from the segment next to the present outwards.

    The first pair is empty. A segment has the difference and the sum of the two eigenvalues.
    """

    durations: Float[AnyArray, "count segments"]
    differences: Float[AnyArray, "count segments baths"]
    sums: Float[AnyArray, "count segments baths"]
    weights: Float[AnyArray, " count"]


class Sample(NamedTuple):
    """Pasts and futures, and the pairs of levels in which no mode may grow."""

    pasts: Paths
    futures: Paths
    together: Float[AnyArray, "levels baths"]  # the sums
    apart: Float[AnyArray, "pairs 2 baths"]  # the differences and the sums
    noise: Float[AnyArray, " baths"]  # how loud each bath was, see `loudness`


def _values(law: PathLaw) -> list[Float[np.ndarray, "_levels baths"]]:
    return [np.reshape(group.values, (-1, len(law.white))) for group in law.groups]


def _modes(law: PathLaw) -> Complex[np.ndarray, "2 baths modes"]:
    return np.array([law.rates, law.noise]).view(complex).reshape(2, len(law.white), -1)


def is_symmetric(law: PathLaw) -> bool:
    """Whether reversing the sign of every coupling only permutes the levels."""
    return all(
        np.abs(values[:, None] + values).max(axis=2).min(axis=1).max()
        <= 1e-9 * np.abs(values).max()
        for values in _values(law)
    )


def loudness(
    rates: Complex[AnyArray, "baths modes"], noise: Complex[AnyArray, "baths modes"], time: RealLike
) -> Float[AnyArray, " baths"]:
    """A measure of each bath's strength, which host and traced code share."""
    ratios: Any = noise / (rates + 1 / time)
    return abs(ratios).sum(axis=1)


def _durations(
    law: PathLaw, together: np.ndarray, rng: np.random.Generator
) -> Float[np.ndarray, " size"]:
    between = lambda low, high: np.exp(rng.uniform(np.log(low), np.log(high), len(together)))
    usual = 1 / between(law.slow, law.fast)
    usual = np.where(together, usual, np.minimum(usual, law.coherence))
    shortest = min(1 / law.fast, law.coherence) / 20
    longest = np.where(together, law.longest, np.minimum(law.longest, 6 * law.coherence))
    spread = between(shortest, np.maximum(longest, shortest))
    return np.where(rng.random(len(together)) < _SPREAD, spread, rng.exponential(usual))


def _hop(
    pairs: Int[np.ndarray, "2 size"],
    hops: Float[np.ndarray, "levels levels"],
    share: float,
    rng: np.random.Generator,
) -> Int[np.ndarray, "2 size"]:
    """Move the ket or the bra of a `share` of the pairs. Half of those that can, rejoin."""
    size = int(pairs.shape[1])
    side, walkers = rng.integers(2, size=size), np.arange(size)
    mover, other = pairs[side, walkers], pairs[1 - side, walkers]
    odds = hops.cumsum(axis=1)[mover]
    target = (rng.random(size)[:, None] * odds[:, -1:] > odds).sum(axis=1)
    target = np.where((mover != other) & (rng.random(size) < 0.5), other, target)
    moved = pairs.copy()
    moved[side, walkers] = np.where(rng.random(size) < share, target, mover)
    return moved


def _draw(law: PathLaw, count: int, rng: np.random.Generator) -> Paths:
    """Grow a population of pairs, resample it by influence, and choose among all that it was.

    Pairs grow towards the present, where they must differ most. A future is a past in reverse.
    """
    values, (rates, noise) = _values(law), _modes(law)
    hops = [np.reshape(g.hops, (len(v), len(v))) for g, v in zip(law.groups, values, strict=True)]
    size = _POOL * count // law.segments + 50
    pairs = [rng.integers(len(part), size=(2, size)) for part in values]
    for pair in pairs:
        pair[1] = np.where(rng.random(size) < _APART / len(pairs), pair[1], pair[0])
    moments, influence = np.zeros((size, *rates.shape), complex), np.zeros(size)
    parents, history = np.arange(size), []
    for segment in range(law.segments):
        ket, bra = np.sum([part[pair] for part, pair in zip(values, pairs, strict=True)], axis=0)
        together = (ket == bra).all(axis=1)
        difference, durations = (ket - bra)[:, :, None], _durations(law, together, rng)
        time = durations[:, None, None]
        once = -np.expm1(-rates * time) / rates
        felt = noise * (moments * once + difference * (time - once) / rates)
        felt = felt.real.sum(axis=2) + np.array(law.white) * (difference * time)[..., 0]
        influence = influence - (difference[..., 0] * felt).sum(axis=1)
        moments = moments * (1 - rates * once) + difference * once
        history.append((parents, durations, ket - bra, ket + bra, influence))
        parents = np.arange(size)
        if segment % 2:
            chances = np.exp((influence - influence.max()) / 2) * np.where(together, 1, 0.5)
            parents = rng.choice(size, size, p=chances / chances.sum())
            # Probability is conserved, so pairs that have rejoined weigh as much as ever, in sum.
            moments, influence = moments[parents], np.where(together, 0, influence / 2)[parents]
        pairs = [
            _hop(pair[:, parents], odds, len(pairs) ** -0.5, rng)
            for pair, odds in zip(pairs, hops, strict=True)
        ]
    ancestors, *tables, influences = map(np.stack, zip(*history, strict=True))
    logs = np.minimum(influences - np.log1p(np.arange(law.segments) / 4)[:, None], 0)
    chosen = np.argsort(-(_CHOICE * logs + rng.gumbel(size=logs.shape)), axis=None)[:count]
    last, walkers = np.divmod(chosen, size)
    weights = np.exp(_WEIGHT * logs[last, walkers])
    last[0], weights[0] = -1, 0
    parts = [
        np.zeros((count, max(law.segments, MOST_SEGMENTS), *table.shape[2:])) for table in tables
    ]
    for segment in reversed(range(law.segments)):
        alive = np.flatnonzero(last >= segment)
        for part, table in zip(parts, tables, strict=True):
            part[alive, last[alive] - segment] = table[segment, walkers[alive]]
        walkers[alive] = ancestors[segment, walkers[alive]]
    return Paths(parts[0], parts[1], parts[2], weights)


def _checked_pairs(law: PathLaw) -> tuple[np.ndarray, np.ndarray]:
    """Each group's levels, and the pairs of them that the system most readily joins."""
    values = _values(law)
    together = [2 * sum(rows) for rows in itertools.islice(itertools.product(*values), 16)]
    apart = [
        (group.hops[a * len(part) + b], part[a] - part[b], part[a] + part[b])
        for group, part in zip(law.groups, values, strict=True)
        for a, b in itertools.combinations(range(len(part)), 2)
    ]
    apart = sorted(apart, key=lambda pair: -pair[0])[:_MOST_CHECKED]
    return np.array(together), np.reshape([pair[1:] for pair in apart], (-1, 2, len(law.white)))


@functools.lru_cache(maxsize=16)
def sample_of(law: PathLaw, seed: int, room: int) -> Sample:
    """Enough pasts and futures for a compression with this much `room`."""
    rng = np.random.default_rng(seed)
    pasts, futures = (_draw(law, PATHS * room, rng) for _ in range(2))
    rates, noise = _modes(law)
    return Sample(pasts, futures, *_checked_pairs(law), loudness(rates, noise, law.coherence))
