"""A seeded sample of the system's pairs of paths, weighted by their influence. Host code.

A pair is the level of the ket and of the bra, in the eigenbasis of the couplings, as functions of
time. Couplings that do not commute have paths of their own, which are drawn independently.
"""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from ...._core.compression_plan import Levels, PathLaw
from ...._core.types import AnyArray, RealLike

# Each path is chosen among this many.
_POOL = 16
# The share of segments whose lengths are spread evenly over all time scales.
_SPREAD = 0.25
# The longest coherences dephase, or last, this many times as much as the usual ones.
_TAIL = 6
# The share of pairs that begin apart, as those of a coherent start do.
_APART = 0.3
# The powers of a pair's influence by which it is chosen, and then weighed.
_CHOICE, _WEIGHT = 0.5, 0.35
# Only so many pairs of levels are checked for growing modes.
_MOST_CHECKED = 15


class Paths(NamedTuple):
    """Piecewise constant pairs, from the segment next to the present outwards.

    The first pair is empty. A segment has the difference and the sum of the two eigenvalues.
    """

    durations: Float[np.ndarray, "count segments"]
    differences: Float[np.ndarray, "count segments baths"]
    sums: Float[np.ndarray, "count segments baths"]
    weights: Float[np.ndarray, " count"]


class Pairs(NamedTuple):
    """The pairs of levels in which no mode may grow."""

    differences: Float[AnyArray, "pairs baths"]
    sums: Float[AnyArray, "pairs baths"]


class Sample(NamedTuple):
    pasts: Paths
    futures: Paths
    pairs: Pairs
    symmetric: bool  # if so, each pair stands for its reversal too, and no bias can creep in
    noise: Float[AnyArray, " baths"]  # how loud each bath was, see `loudness`


def count_for(rank: int) -> int:
    """How many pasts, and how many futures, find so many states."""
    return 4 * rank + 48


def _values(law: PathLaw) -> list[Float[np.ndarray, "_levels baths"]]:
    return [np.reshape(group.values, (-1, len(law.white))) for group in law.groups]


def _modes(law: PathLaw) -> Complex[np.ndarray, "2 baths modes"]:
    return np.array([law.rates, law.noise]).view(complex).reshape(2, len(law.white), -1)


def _is_symmetric(law: PathLaw) -> bool:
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


def times_to_dephase(
    law: PathLaw, differences: Float[np.ndarray, "k baths"], exponents: list[float]
) -> Float[np.ndarray, "exponents k"]:
    """When the coherence of two levels has fallen by each of the `exponents`, if it does."""
    times, (rates, noise) = law.longest * np.geomspace(1e-12, 1, 128), _modes(law)
    x = times[:, None, None] * rates
    smooth = (np.where(np.abs(x) < 1e-4, 0.5, (np.expm1(-x) + x) / x**2) * noise).real.sum(axis=2)
    shapes = times * (times * smooth.T + np.array(law.white)[:, None])
    alive = differences**2 @ shapes < np.array(exponents)[:, None, None]
    return times[alive[..., :-1].cumprod(axis=2).sum(axis=2)]


def _durations(
    law: PathLaw, differences: Float[np.ndarray, "size baths"], rng: np.random.Generator
) -> Float[np.ndarray, " size"]:
    """Most segments last as long as the system lets them, unless a bath dephases them sooner."""
    size = len(differences)
    between = lambda low, high: np.exp(rng.uniform(np.log(low), np.log(high), size))
    life, longest = times_to_dephase(law, differences, [law.dephasing, _TAIL * law.dephasing])
    usual = np.minimum(1 / between(law.slow, law.fast), life)
    # Long coherences would be heard by every slow mode, and crowd out what the system does.
    longest = np.where(differences.any(axis=1), np.minimum(longest, _TAIL / law.slow), longest)
    spread = between(min(1 / law.fast, life.min()) / 20, longest)
    return np.where(rng.random(size) < _SPREAD, spread, rng.exponential(usual))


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
        pair[1] = np.where(
            rng.random(size) < max(_APART, 1 - law.hop_weight) / len(pairs), pair[1], pair[0]
        )
    moments, influence = np.zeros((size, *rates.shape), complex), np.zeros(size)
    parents, history = np.arange(size), []
    for segment in range(law.segments):
        ket, bra = np.sum([part[pair] for part, pair in zip(values, pairs, strict=True)], axis=0)
        together = (ket == bra).all(axis=1)
        difference, durations = (ket - bra)[:, :, None], _durations(law, ket - bra, rng)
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
    weights = np.exp(_WEIGHT * logs[last, walkers]) * law.hop_weight**last
    last[0], weights[0] = -1, 0
    parts = [np.zeros((count, law.segments, *table.shape[2:])) for table in tables]
    for segment in reversed(range(law.segments)):
        alive = np.flatnonzero(last >= segment)
        for part, table in zip(parts, tables, strict=True):
            part[alive, last[alive] - segment] = table[segment, walkers[alive]]
        walkers[alive] = ancestors[segment, walkers[alive]]
    return Paths(parts[0], parts[1], parts[2], weights)


def _checked(law: PathLaw) -> list[tuple[int, int, int]]:
    """The group and the two levels of the pairs that the system most readily joins."""
    counts = [len(part) for part in _values(law)]
    pairs = [
        (group, a, b)
        for group, count in enumerate(counts)
        for a, b in itertools.combinations_with_replacement(range(count), 2)
    ]
    odds = lambda group, a, b: np.inf if a == b else law.groups[group].hops[a * counts[group] + b]
    return sorted(pairs, key=lambda pair: -odds(*pair))[:_MOST_CHECKED]


@functools.lru_cache(maxsize=16)
def projectors_of(law: PathLaw) -> Complex[np.ndarray, "2 pairs D D"]:
    """The projectors on the ket's level and on the bra's, for each of a sample's `pairs`."""

    def projector(group: Levels, level: int) -> np.ndarray:
        states = np.array(group.states).view(complex).reshape(len(group.levels), -1)
        return states * np.equal(group.levels, level) @ states.conj().T

    sides = [[projector(law.groups[group], level) for level in ab] for group, *ab in _checked(law)]
    return np.swapaxes(sides, 0, 1)


@functools.lru_cache(maxsize=16)
def sample_of(law: PathLaw, seed: int, rank: int) -> Sample:
    """Enough pasts and futures for a compression of this `rank`."""
    rng, values, (rates, noise) = np.random.default_rng(seed), _values(law), _modes(law)
    pasts, futures = (_draw(law, count_for(rank), rng) for _ in range(2))
    kets, bras = np.swapaxes([values[group][[a, b]] for group, a, b in _checked(law)], 0, 1)
    pairs = Pairs(kets - bras, kets + bras)
    return Sample(pasts, futures, pairs, _is_symmetric(law), loudness(rates, noise, 1 / law.fast))
