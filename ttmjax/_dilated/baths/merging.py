"""Baths whose couplings are proportional act as one, with the sum of their correlation functions.

A hierarchy grows with the number of terms, and the sum needs hardly more of them than one member.
"""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np

from ..._core.checks.tracing import is_concrete, to_host
from ..model.bath import Bath, Explicit
from ..spectral.densities import Mixture


def _form(bath: Bath) -> tuple[object, list] | None:
    """All that two baths must share, but for their couplings. None if it is unknown."""
    if not isinstance(bath.density, Explicit):
        return jax.tree.structure(eqx.tree_at(lambda bath: bath.density, bath, None)), []
    rates = bath.density.exponents.decays, bath.density.exponents.frequencies
    if not is_concrete(rates):
        return None
    return jax.tree.structure(bath), [part.tolist() for part in rates]


def _weight(bath: Bath, leader: Bath) -> float | None:
    """The square of the ratio of their couplings, or None if they are not known to merge."""
    if not is_concrete(bath.coupling, leader.coupling) or _form(bath) is None:
        return None
    size = max(len(bath.coupling), len(leader.coupling))
    own, other = (
        np.kron(v, np.eye(size // len(v))) for v in to_host((bath.coupling, leader.coupling))
    )
    if _form(bath) != _form(leader) or not other.any():
        return None
    ratio = np.vdot(other, own) / np.vdot(other, other)
    proportional = np.abs(own - ratio * other).max() <= 1e-13 * np.abs(own).max()
    return float(abs(ratio) ** 2) if proportional else None


def groups_of(baths: Sequence[Bath]) -> list[tuple[int, ...]]:
    """The numbers of the baths that act as one. Those with fixed `terms` stay apart."""
    groups: list[tuple[int, ...]] = []
    for k, bath in enumerate(baths):
        for place, group in enumerate(groups if bath.terms is None and bath.is_plain else ()):
            if _weight(bath, baths[group[0]]):
                groups[place] += (k,)
                break
        else:
            groups.append((k,))
    return groups


def merged(members: Sequence[Bath]) -> Bath | None:
    """One bath on the first member's coupling, or None if they are not known to merge."""
    leader = members[0]
    if len(members) == 1:
        return leader
    weights = [_weight(bath, leader) for bath in members]
    if None in weights:
        return None
    if isinstance(leader.density, Explicit):
        amplitudes = lambda bath: bath.density.exponents.amplitudes
        total = sum(w * amplitudes(bath) for w, bath in zip(weights, members, strict=True))
        return eqx.tree_at(amplitudes, leader, total)
    densities, temperatures = zip(
        *((bath.density, bath.temperature) for bath in members), strict=True
    )
    # Operators alone keep concrete temperatures concrete.
    hottest = functools.reduce(lambda a, b: a + (b - a) * (b > a), to_host(temperatures))
    parts = Mixture(densities, np.array(weights), temperatures), hottest
    return eqx.tree_at(lambda bath: (bath.density, bath.temperature), leader, parts)
