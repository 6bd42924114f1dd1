"""The law of a model's paths: its couplings' levels, and its time scales. Host code."""

import dataclasses

import numpy as np
from jaxtyping import Complex

from ...._core.checks.tracing import at_once, to_host
from ...._core.compression_plan import Levels, PathLaw
from ...._core.grid import Grid
from ...._core.hierarchy_plan import Numbers
from ...model.model import Model, without_baths
from ..hierarchy.transitions import sampled
from .compression import Modes
from .paths import times_to_dephase

# The segments of a path: at least, as a rule, and at most. A check has twice as many.
_FEWEST, _USUAL, _MOST = 3, 12, 96
_DEPHASING = 3.0
# A mode rings if it turns by this many radians in its life.
RINGING = 8
# Eigenvalues that are closer than this, relative to their spread, make one level.
_ALIKE = 1e-8
# The odds of a hop that the model itself never makes. An operation on the system may.
_RARE = 0.01
# The least weight of a hop, if the model makes none at all.
_RAREST = 0.03


def _flat(array: np.ndarray) -> Numbers:
    return tuple(np.ascontiguousarray(array).view(float).ravel().tolist())


def _commuting_groups(couplings: Complex[np.ndarray, "baths D D"]) -> list[list[int]]:
    def commute(one: np.ndarray, other: np.ndarray) -> bool:
        gap = np.abs(one @ other - other @ one).max()
        return bool(gap <= _ALIKE * np.abs(one).max() * np.abs(other).max())

    groups: list[list[int]] = []
    for k, coupling in enumerate(couplings):
        suited = (group for group in groups if all(commute(coupling, couplings[j]) for j in group))
        if (group := next(suited, None)) is None:
            groups.append([k])
        else:
            group.append(k)
    return groups


def _levels(
    couplings: Complex[np.ndarray, "baths D D"],
    members: list[int],
    movers: Complex[np.ndarray, "k D D"],
) -> tuple[Levels, float]:
    """The joint eigenspaces, and the usual rate at which `movers` join them."""
    own = couplings[members]
    scales = np.maximum(np.abs(own).max(axis=(1, 2)), 1e-300)
    generic = np.tensordot(np.random.default_rng(0).uniform(1, 2, len(own)) / scales, own, 1)
    spectrum, states = np.linalg.eigh(generic)
    rises = np.diff(spectrum, prepend=-np.inf) > _ALIKE
    first, labels = np.flatnonzero(rises), tuple((rises.cumsum() - 1).tolist())
    values = np.zeros((len(first), len(couplings)))
    values[:, members] = np.einsum("il,mij,jl->lm", states.conj(), own, states).real[first]
    rates = np.abs(states.conj().T @ movers @ states).max(axis=0)
    rates = np.maximum.reduceat(np.maximum.reduceat(rates, first), first, axis=1)
    apart = 1 - np.eye(len(first))
    rates = 2 * np.maximum(rates, rates.T) * apart
    odds = (rates + _RARE * (rates.max() or 1)) * apart
    levels = Levels(_flat(values), _flat(odds), _flat(states), labels)
    return levels, float(np.median(rates.max(axis=1)))


def law_of(model: Model, grid: Grid, modes: Modes, duration: float) -> PathLaw:
    """The law for a run of some `duration`.

    It only sets which bath states are preferred, so a compression also serves other systems.
    """
    model, grid = to_host((model, grid))
    modes = modes._replace(rates=modes.rates + 1e-6 / duration)  # a rate may be zero
    found = at_once(sampled, without_baths(model), [bath.coupling for bath in model.baths], grid)
    hamiltonians, couplings = np.asarray(found.hamiltonians), np.asarray(found.couplings)
    rates, noise = np.asarray(modes.rates), np.asarray(modes.amplitudes[0])
    baths = _flat(rates), _flat(noise), _flat(np.asarray(modes.white[0]))
    law = PathLaw((), 0, 0, 1, _DEPHASING, duration, _USUAL, *baths)
    spreads = np.ptp(np.linalg.eigvalsh(couplings), axis=1)
    (lives,) = times_to_dephase(law, np.diag(spreads), [_DEPHASING])
    jumps = [np.asarray(jump.operator) for jump in model.jumps]
    losses = [jump * float(found.loss) / (np.abs(jump).max() or 1) for jump in jumps]
    # A bath moves the levels of another about as fast as it dephases its own.
    noises = couplings / (np.maximum(spreads, 1e-300) * lives)[:, None, None]
    movers = np.array([*hamiltonians, *losses, *noises])
    levels = [_levels(couplings, members, movers) for members in _commuting_groups(couplings)]
    hopping = max(rate for _, rate in levels)
    gap = np.ptp(np.linalg.eigvalsh(hamiltonians), axis=1).max()
    fast = max(gap, float(found.frequency), hopping)
    # Where nothing moves the levels, operations on the system may, on the baths' own time scale.
    fast = max(fast if hopping * duration > 1 else max(fast, 1 / lives.min()), 1 / duration)
    slow = np.clip(0.7 * hopping, 1 / duration, fast)
    # After a few lives of the slowest mode, the bath no longer changes.
    memory = 4 / max(rates.real[noise != 0].min(initial=np.inf), 1 / duration)
    longest = float(min(duration, max(memory, 4 / slow)))
    # Where the system seldom hops, long paths would only crowd out those that it takes.
    segments = min(_USUAL, _FEWEST + hopping * duration)
    # A mode that rings adds up what many segments give it.
    if (np.abs(rates.imag) > RINGING * rates.real).any() and segments == _USUAL:
        segments = _MOST
    figures = float(slow), float(fast), float(np.clip(hopping * duration, _RAREST, 1))
    return PathLaw(
        tuple(group for group, _ in levels), *figures, _DEPHASING, longest, int(segments), *baths
    )


def with_longer_paths(law: PathLaw) -> PathLaw:
    """A law whose samples have other blind spots."""
    return dataclasses.replace(
        law, dephasing=1.5 * law.dephasing, longest=3 * law.longest, segments=2 * law.segments
    )
