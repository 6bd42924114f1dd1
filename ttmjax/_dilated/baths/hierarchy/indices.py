"""Which auxiliary operators a hierarchy keeps, and how they are linked. Host code."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...._core.types import AnyArray

MOST_QUANTA = 120
_WEAKEST, _STRONGEST = 1e-7, 0.5


class Mode(NamedTuple):
    """One term of a bath, or a cosine together with its sine.

    The first quantum in it has the importance `weight`. An operator's importance is the product
    over its quanta, times the `speed` of its fastest mode: that mode's rate over the system's own.
    """

    bath: int
    term: int
    sine: int  # the term of its sine, or -1
    behind: int  # the term through which alone it reaches the system, or -1
    weight: float
    speed: float
    fermionic: bool = False  # its cosine and its sine then hold one quantum each at most

    @property
    def oscillates(self) -> bool:
        return self.sine >= 0


class Truncation(NamedTuple):
    """All operators of the first tier, and those up to `depth` whose importance is `least`.

    Any two fermions are kept too. They are all that a level without interaction needs, so higher
    tiers in their place could change nothing, and pass for convergence.
    """

    modes: tuple[Mode, ...]
    least: float
    depth: int = MOST_QUANTA


class Census(NamedTuple):
    """The quanta of each mode in what is kept, and the importance of what is left out."""

    quanta: Int[np.ndarray, "kept modes"]
    operators: int
    neglected: float

    @property
    def depth(self) -> int:
        return int(self.quanta.sum(axis=1).max())


@functools.cache
def _keys(terms: int) -> Int[np.ndarray, " terms"]:
    """A row's key is its product with these. In 64 bits, two keys never meet."""
    return np.random.default_rng(0).integers(0, 2**63, terms)


def _finder(keys: Int[np.ndarray, " k"]) -> Callable[[np.ndarray], np.ndarray]:
    """A function from keys to their places, or -1."""
    order = np.argsort(keys)
    ordered = keys[order]

    def find(wanted: Int[np.ndarray, "..."]) -> Int[np.ndarray, "..."]:
        places = np.minimum(np.searchsorted(ordered, wanted), len(keys) - 1)
        return np.where(ordered[places] == wanted, order[places], -1)

    return find


def gains_of(
    weights: Float[AnyArray, " modes"], speeds: Float[AnyArray, " modes"]
) -> Float[AnyArray, "modes levels"]:
    """The importance of each further quantum, relative to the one before.

    Quantum n is coupled √n times as strongly as the first. It decays n times as fast on its own,
    but the system's decay grows only as √n, and a mode that is slower than that needs many levels.
    """
    n, speeds = np.arange(1, MOST_QUANTA + 2)[None], speeds[:, None]
    ratios = weights[:, None] * n * (speeds / (n * (speeds - 1) + np.sqrt(n))) ** 2
    # Beyond this the estimate is no guide, and only the search can tell how many levels are needed.
    return ratios.clip(_WEAKEST, _STRONGEST)


@functools.lru_cache(maxsize=32)
def census(truncation: Truncation, most: int) -> Census | None:
    """What a truncation keeps, or None as soon as that is more than `most` operators."""
    *_, weights, speeds, fermionic = map(np.array, zip(*truncation.modes, strict=True))
    oscillates = np.array([mode.oscillates for mode in truncation.modes])
    count, gains, bonuses, keys = (
        len(weights),
        np.log(gains_of(weights, speeds)),
        np.log(speeds),
        _keys(len(weights)),
    )
    least = math.log(truncation.least) if truncation.least else -np.inf
    tier, score, bonus, last = (
        np.zeros((1, count), np.int8),
        np.zeros(1),
        np.zeros(1),
        np.zeros(1, int),
    )
    tiers, operators, neglected = [tier], 1, 0.0
    while len(tier):
        parent, mode = np.nonzero((np.arange(count) >= last[:, None]) & ~(fermionic & (tier == 2)))
        score = score[parent] + gains[mode, tier[parent, mode]]
        bonus = np.maximum(bonus[parent], bonuses[mode])
        needed = len(tiers) <= 1 + (fermionic[mode] & fermionic[last[parent]])
        kept = ((score + bonus >= least) | needed) & (len(tiers) <= truncation.depth)
        if operators + kept.sum() > (most if least == -np.inf else 4 * most):
            return None
        children = tier[parent[kept]] + np.eye(count, dtype=np.int8)[mode[kept]]
        below = _finder(tier @ keys)((children @ keys)[:, None] - keys)
        closed = ((below >= 0) | (children == 0)).all(axis=1)
        kept[kept] = closed
        neglected += np.exp(score + bonus)[~kept].sum()
        tier, score, bonus, last = children[closed], score[kept], bonus[kept], mode[kept]
        tiers.append(tier)
        operators += int(np.prod(np.where(fermionic, tier % 2, tier)[:, oscillates] + 1.0, 1).sum())
        if operators > most:
            return None
    return Census(np.concatenate(tiers), operators, float(neglected))


def is_foreseen(truncation: Truncation, counted: Census) -> bool:
    """Whether the importance of every mode's next quantum is small enough to be a guide."""
    weights, speeds = np.array([(mode.weight, mode.speed) for mode in truncation.modes]).T
    levels = counted.quanta.max(axis=0).clip(max=MOST_QUANTA)
    bosonic = ~np.array([mode.fermionic for mode in truncation.modes])
    return bool((gains_of(weights, speeds)[bosonic, levels[bosonic]] < _STRONGEST).all())


def count_at_depth(truncation: Truncation) -> int:
    """The operators of a truncation by depth alone."""
    terms = sum(1 + mode.oscillates for mode in truncation.modes)
    return math.comb(terms + truncation.depth, terms)


def _occupations(
    quanta: Int[np.ndarray, "kept modes"], pairs: np.ndarray
) -> Int[np.ndarray, "N terms"]:
    """Share each oscillating mode's quanta in every way between its cosine and its sine."""
    for mode in pairs:
        ways = quanta[:, mode].astype(int) + 1
        sines = (np.arange(ways.sum()) - np.repeat(np.cumsum(ways) - ways, ways)).astype(np.int8)
        quanta = np.column_stack([np.repeat(quanta, ways, axis=0), sines])
        quanta[:, mode] -= sines
    return quanta


class Links(NamedTuple):
    """For each slot and operator: another operator, the term between them, and a factor.

    Term k of bath b is `b · room + k`, for the `term_room`. Within a tier a link has two terms, k
    and l, and is `(b · room + k) · room + l`. An empty slot has the factor 0.
    """

    others: Int[np.ndarray, "slots N"]
    terms: Int[np.ndarray, "slots N"]
    factors: Float[np.ndarray, "slots N"]


class Tables(NamedTuple):
    """The links to the tier below, within a tier, and to the tier above.

    Operator 0 is the state itself. Those with any upper neighbour come first, and `upper` holds
    only these, with the same number of slots for each bath. It has just the terms that act on
    the tier below, whereas `children` has them all.
    """

    lower: Links
    turning: Links
    upper: Links
    children: Links


class Shape(NamedTuple):
    """All that a compilation knows of a hierarchy's size."""

    operators: int
    parents: int
    lower: int
    turning: int
    upper: int
    children: int


def _packed(
    rows: np.ndarray, others: np.ndarray, terms: np.ndarray, factors: np.ndarray, count: int
) -> Links:
    """Links from lists that are sorted by row."""
    slots = np.arange(len(rows)) - np.searchsorted(rows, rows)
    shape = (slots.max(initial=-1) + 1, count)
    links = Links(np.zeros(shape, np.int32), np.zeros(shape, np.int32), np.zeros(shape))
    for table, values in zip(links, (others, terms, factors), strict=True):
        table[slots, rows] = values
    return links


def term_room(terms: int) -> int:
    """A bath's terms are padded to this many, so that most fits share their compilations."""
    return _rounded(terms, 16)


def _numbering(modes: tuple[Mode, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each mode and then each sine: its bath, its term, and the term that it is behind."""
    own = [(mode.bath, mode.term, mode.behind) for mode in modes]
    sines = [(mode.bath, mode.sine, mode.term) for mode in modes if mode.oscillates]
    baths, terms, behind = np.array(own + sines).T
    return baths, terms, behind


def _partners(baths: np.ndarray, terms: np.ndarray, behind: np.ndarray) -> Int[np.ndarray, "k 2"]:
    """The entries of a `_numbering` into which each can turn, or -1."""
    partners = np.full((len(baths), 2), -1)
    later, earlier = np.nonzero((baths[:, None] == baths) & (behind[:, None] == terms))
    partners[later, 0], partners[earlier, 1] = earlier, later
    return partners


@functools.lru_cache(maxsize=8)
def tables_of(truncation: Truncation, most: int) -> Tables:
    """The links of a truncation whose `census` found at most this many operators."""
    counted, modes = census(truncation, most), truncation.modes
    assert counted is not None
    pairs = np.flatnonzero([mode.oscillates for mode in modes])
    occupations, operators = _occupations(counted.quanta, pairs), counted.operators
    baths, places, behind = _numbering(modes)
    fermions = np.isin(baths, [mode.bath for mode in modes if mode.fermionic])
    occupations = occupations[(occupations[:, fermions] < 2).all(axis=1)]
    partners, room = _partners(baths, places, behind), term_room(places.max() + 1)
    keys, labels = _keys(len(baths)), baths * room + places
    rows, terms = np.nonzero(occupations)
    own = occupations @ keys
    is_parent = np.isin(own, np.append(own[rows] - keys[terms], 0))
    order = np.argsort(~is_parent, kind="stable")
    occupations, own, parents = occupations[order], own[order], int(is_parent.sum())
    find, (rows, terms) = _finder(own), np.nonzero(occupations)
    below, roots = find(own[rows] - keys[terms]), np.sqrt(occupations[rows, terms].astype(float))
    lower = _packed(rows, below, labels[terms], roots, operators)

    link, side = np.nonzero(partners[terms] >= 0)
    row, term, partner = rows[link], terms[link], partners[terms[link], side]
    beside = find(own[row] - keys[term] + keys[partner])
    factors = roots[link] * np.sqrt(occupations[row, partner] + 1.0)
    both, kept = labels[term] * room + places[partner], beside >= 0
    turning = _packed(row[kept], beside[kept], both[kept], factors[kept], operators)

    count = baths.max() + 1

    def upward(chosen: np.ndarray) -> Links:
        chosen = chosen[np.lexsort([baths[terms[chosen]], below[chosen]])]
        slots = below[chosen] * count + baths[terms[chosen]]
        links = _packed(slots, rows[chosen], labels[terms[chosen]], roots[chosen], count * parents)
        return Links(*(part.reshape(len(part), parents, count) for part in links))

    upper = upward(np.flatnonzero(behind[terms] < 0))
    return Tables(lower, turning, upper, upward(np.arange(len(terms))))


def _rounded(count: int, unit: int) -> int:
    return -(-count // unit) * unit


def shape_for(tables: Tables, entries: int) -> Shape:
    """A shape that holds `tables`, for operators of `entries` numbers.

    Each shape compiles, so there are few where a run is cheap, and close-fitting ones elsewhere.
    """
    operators, parents = tables.lower.terms.shape[1], tables.upper.terms.shape[1]
    lower, turning, upper, children = (len(links.terms) for links in tables)
    numbers, baths = operators * entries, tables.upper.terms.shape[2]
    lower, upper, children = lower or 1, upper or 1, children or 1
    octave = 1 << (operators - 1).bit_length()
    if numbers <= 1280:
        operators = max(operators, (512 if numbers <= 512 else 1280) // entries)
        parents = operators // 2 if parents <= operators // 2 else operators
        upper = _rounded(children, 12 if baths == 1 else 6)
        return Shape(
            operators, parents, _rounded(lower, 4), _rounded(turning or 1, 4), upper, upper
        )
    if numbers <= 2**15:
        operators = _rounded(operators, max(1, octave // 4))
        parents = min(operators, _rounded(parents, max(1, operators // 2)))
        lower, turning, upper = (_rounded(slots, 2) for slots in (lower, turning, upper))
        return Shape(operators, parents, lower, turning, upper, _rounded(children, 4))
    operators = _rounded(operators, max(1, octave // 16))
    parents = min(operators, _rounded(parents, max(1, octave // 64)))
    return Shape(operators, parents, lower, turning, upper, children)


def padded(tables: Tables, entries: int) -> Tables:
    shape = shape_for(tables, entries)

    def grown(links: Links, slots: int, count: int) -> Links:
        parts = []
        for part in links:
            parts.append(np.zeros((slots, count, *part.shape[2:]), part.dtype))
            parts[-1][: len(part), : part.shape[1]] = part
        return Links(*parts)

    return Tables(
        grown(tables.lower, shape.lower, shape.operators),
        grown(tables.turning, shape.turning, shape.operators),
        grown(tables.upper, shape.upper, shape.parents),
        grown(tables.children, shape.children, shape.parents),
    )
