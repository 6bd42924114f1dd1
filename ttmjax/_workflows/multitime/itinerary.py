"""Where the run from the start meets the one back from the observable. Host code.

The two meet in one wait. States cross it forward, and observables backward. While a pulse lasts no
two steps are alike, so there each state goes on to the end of the transient.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ..._core.grid import Grid
from .legs import Leg, Pace

# In steps: the most that a wait costs by the projector, a stored row, and a product of two rows.
_PROJECTED, _STORED, _PRODUCT = 4096, 0.25, 1e-3

Waits = list[Int[np.ndarray, " waits"]]


class Retreat(NamedTuple):
    """Observables taken back through a wait, in one chain for each step at which it may end."""

    leg: Leg
    sources: Int[np.ndarray, " chains"]  # among the starts of what follows
    chains: Int[np.ndarray, "starts waits"]


class Forward(NamedTuple):
    """The part of the meeting wait that states cross."""

    leg: Leg
    sources: Int[np.ndarray, "states waits"]  # among the starts of what follows


class Backward(NamedTuple):
    """The rest of that wait. States that meet the same observables form a group."""

    retreat: Retreat
    groups: Int[np.ndarray, "starts most"]
    places: Int[np.ndarray, "2 states"]  # each state's group, and its place there
    rests: Int[np.ndarray, "states waits"]
    taken: Bool[np.ndarray, "states waits"]


class Itinerary(NamedTuple):
    before: list[Leg]
    forward: Forward | None
    backward: Backward | None
    after: list[Retreat]

    def held(self) -> tuple[int, int]:
        """The most rows, and the most other numbers, that are stored at once."""
        rows, observables = [2 * leg.first.size * leg.saves for leg in self.before], 2
        retreats = self.after[::-1] + ([self.backward.retreat] if self.backward else [])
        partners = 2 * math.prod(retreat.leg.saves for retreat in self.after)
        for leg, sources, chains in retreats:
            observables *= leg.saves
            rows.append(observables * max(len(sources), len(chains)))
        legs, numbers = self.before + [retreat.leg for retreat in retreats], 0
        if self.forward:
            legs.append(self.forward.leg)
            starts = len(self.after[0].chains) if self.after else 1
            numbers += 2 * self.forward.sources.size * partners * starts
        if self.backward:
            rows.append(2 * self.backward.groups.size)
            numbers += 2 * self.backward.groups.size * observables
        return sum(rows) + max(leg.working_rows for leg in legs), numbers


class Meeting(NamedTuple):
    """About how many steps of single rows it takes to meet in this wait."""

    cost: float
    backward: bool
    wait: int


def meeting_for(grid: Grid, waits: Waits) -> Meeting:
    counts, lengths = [len(wait) for wait in waits], [int(wait[-1]) for wait in waits]
    steps = [min(length, grid.transient + _PROJECTED) for length in lengths]
    forward, backward = [], []
    for k, count in enumerate(counts):
        states, observables = math.prod(counts[:k]), math.prod(counts[k + 1 :])
        ends = min(states * count, sum(lengths[: k + 1]) + 1)
        periodic = min(ends, grid.period) * observables * (steps[k] + _STORED * count)
        pulse = max(0, grid.transient - sum(int(wait[0]) for wait in waits[:k]))
        opening = min(states, pulse * math.prod(counts[1:k])) * min(pulse, lengths[k])
        # States that cross the meeting wait are read with the observables of every start.
        unused = states * count * observables * (min(ends, grid.starts) - 1) * (k + 1 < len(waits))
        forward.append(
            (states * steps[k] + _PRODUCT * unused, states * (steps[k] + _STORED * count))
        )
        whole = ends * observables * (lengths[k] + _STORED * count) if pulse else periodic
        backward.append((periodic + opening, whole))
    return min(
        Meeting(
            crossing + sum(cost for _, cost in forward[:k] + backward[k + 1 :]),
            bool(back),
            k,
        )
        for k in range(len(waits))
        for back, crossing in enumerate((forward[k][0], backward[k][0]))
    )


def _among(starts: np.ndarray | None, steps: np.ndarray) -> np.ndarray:
    """The place of each step. The last observable is the same at all, and has no `starts`."""
    if starts is None:
        return np.zeros_like(steps)
    return np.minimum(np.searchsorted(starts, steps), len(starts) - 1)


def _retreat(
    pace: Pace,
    starts: Int[np.ndarray, " starts"],
    waits: Int[np.ndarray, " waits"],
    following: Int[np.ndarray, " later"] | None,
    needed: Bool[np.ndarray, "starts waits"] | bool = True,
) -> Retreat:
    grid, ends = pace.grid, starts[:, None] + waits
    periodic = starts[:, None] >= grid.transient
    # Ends of one phase share a chain, which must begin late enough to stay clear of the transient.
    late = grid.period * -(-int(waits[-1]) // grid.period)
    ends = np.where(periodic, grid.start(ends) + late, ends)
    firsts = np.unique(ends[np.broadcast_to(needed, ends.shape)])[:, None]
    leg = pace.leg(firsts, waits, True, None if periodic.all() else firsts)
    return Retreat(
        leg, _among(following, np.asarray(grid.start(firsts[:, 0]))), _among(firsts[:, 0], ends)
    )


def _backward(
    pace: Pace,
    steps: Int[np.ndarray, " states"],
    rests: Int[np.ndarray, "states waits"],
    following: Int[np.ndarray, " later"] | None,
) -> Backward:
    taken, distinct = rests >= 0, np.unique(rests[rests >= 0])
    starts, group, counts = np.unique(steps, return_inverse=True, return_counts=True)
    order, place = np.argsort(group, kind="stable"), np.zeros_like(group)
    place[order] = np.arange(len(group)) - (np.cumsum(counts) - counts)[group[order]]
    groups = np.zeros((len(starts), counts.max()), int)
    groups[group, place] = np.arange(len(group))
    rests, needed = _among(distinct, rests), np.zeros((len(starts), len(distinct)), bool)
    needed[np.broadcast_to(group[:, None], rests.shape)[taken], rests[taken]] = True
    retreat = _retreat(pace, starts, distinct, following, needed)
    return Backward(retreat, groups, np.stack([group, place]), rests, taken)


def itinerary_for(pace: Pace, waits: Waits, meeting: Meeting) -> Itinerary:
    """For waits that each increase."""
    grid, steps, before = pace.grid, np.zeros(1, np.int64), []
    later = lambda steps, wait: np.asarray(grid.start(steps[:, None] + wait))
    for wait in waits[: meeting.wait]:
        before.append(pace.leg(steps, wait))
        steps = later(steps, wait).ravel()
    wait, starts = waits[meeting.wait], [steps]
    for passed in waits[meeting.wait : -1]:
        starts.append(np.unique(later(starts[-1], passed)))
    following = [*starts[1:], None]
    after = [
        _retreat(pace, *stage)
        for stage in zip(starts[1:], waits[meeting.wait + 1 :], following[1:], strict=True)
    ]
    forward = lambda leg: Forward(leg, _among(following[0], later(steps, wait[: leg.saves])))
    reach = np.maximum(0, grid.transient - steps)
    if not meeting.backward or wait[-1] <= reach.min():
        return Itinerary(before, forward(pace.leg(steps, wait)), None, after)
    backward = _backward(pace, steps + reach, wait - reach[:, None], following[0])
    if not reach.any():
        return Itinerary(before, None, backward, after)
    stops = np.append(wait[wait < reach.max()], min(reach.max(), wait[-1] + 1))
    return Itinerary(before, forward(pace.leg(steps, stops, last=reach)), backward, after)
