"""Which steps some rows take through one wait, directly or by the projector. Host code."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ..._core.grid import Grid
from ..._core.plan import Plan
from ..._dilated.projection.replay import Sizes, fitted_sizes

# So many steps are always taken directly, as a projector would take longer to compile.
FEW_STEPS = 256


class Stops(NamedTuple):
    """Stretches of at most `gap` steps. Those that are picked end at the waits."""

    ends: Int[np.ndarray, " stretches"]
    picks: Int[np.ndarray, " waits"]
    gap: int


class Leap(NamedTuple):
    """The waits past the `lead`, each as whole strides of the projector and an offset."""

    lead: int
    sizes: Sizes
    strides: Int[np.ndarray, " distinct"]
    which: Int[np.ndarray, " waits"]
    offsets: Int[np.ndarray, " waits"]
    within: Stops  # the distinct offsets


class Leg(NamedTuple):
    """Each row sets out from its step `first`, and stands still after its `last` one."""

    first: Int[np.ndarray, "..."]
    last: Int[np.ndarray, "..."]
    backward: bool
    alike: bool  # all rows take the same steps
    stops: Stops  # with a leap, the waits before its lead and then that lead
    leap: Leap | None

    @property
    def saves(self) -> int:
        return len(self.stops.picks) + (len(self.leap.which) - 1 if self.leap else 0)

    @property
    def steps(self) -> int:
        """About how many steps are taken for a row."""
        sizes = self.leap and self.leap.sizes
        return int(self.stops.ends[-1]) + (sizes.rank * sizes.stride if sizes else 0)

    @property
    def working_rows(self) -> int:
        """How many rows are held while one is followed."""
        return math.isqrt(self.steps) + (4 * self.leap.sizes.rank + 64 if self.leap else 0)


def stops_for(waits: Int[np.ndarray, " waits"]) -> Stops:
    """Stretches that waste few turns of a loop, and of which a gradient stores few."""
    gaps, length = np.diff(waits, prepend=0), int(waits[-1])
    gap = min(int(gaps.max()), math.isqrt(length) + 1, math.ceil(2 * length / len(waits)))
    pieces = np.maximum(1, -(-gaps // max(1, gap)))
    picks, owners = np.cumsum(pieces) - 1, np.repeat(np.arange(len(waits)), pieces)
    return Stops(waits[owners] - (picks[owners] - np.arange(len(owners))) * gap, picks, gap)


class Pace(NamedTuple):
    """The grid, the projector's sizes, and the numbers in a row."""

    grid: Grid
    plan: Plan
    size: int

    def leg(
        self,
        first: Int[np.ndarray, "..."],
        waits: Int[np.ndarray, " waits"],
        backward: bool = False,
        last: Int[np.ndarray, "..."] | None = None,
    ) -> Leg:
        """For increasing `waits`. Rows that have a `last` step are followed directly."""
        grid, plan, length = self.grid, self.plan, int(waits[-1])
        lead = 0 if backward else max(plan.lead, grid.transient - int(first.min()))
        stride = grid.period if plan.rank >= self.size else fitted_sizes(plan, grid, length).stride
        direct = last is not None or length - lead <= max(FEW_STEPS, 2 * plan.rank * stride)
        last = np.full_like(first, length) if last is None else np.minimum(last, length)
        rows = first, last, backward, bool(np.ptp(first) == np.ptp(last) == 0)
        if direct or plan.rank == 0:
            return Leg(*rows, stops_for(waits), None)
        whole, offsets = np.divmod(waits[waits >= lead] - lead, stride)
        strides, which = np.unique(whole, return_inverse=True)
        sizes = Sizes(length - lead, 0, stride, min(plan.rank, self.size), True)
        leap = Leap(lead, sizes, strides, which, offsets, stops_for(np.unique(offsets)))
        return Leg(*rows, stops_for(np.append(waits[waits < lead], lead)), leap)
