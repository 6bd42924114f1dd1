"""The time grid, and how its steps fold onto a finite set of starts."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from .checks.arguments import as_count, as_positive, as_real, require_type
from .checks.tracing import is_concrete, lookup, to_host
from .errors import TTMError
from .status import Status, flag
from .types import ArrayLike, RealLike


class Grid(eqx.Module):
    """Times `t0 + k dt` of a process that repeats every `period` steps after `transient` steps.

    `dt` and `t0` may be traced; `period` and `transient` are counts.

    >>> grid = tj.Grid(0.1, period=4, transient=2)
    >>> grid.starts, int(grid.start(11))
    (6, 3)
    """

    dt: Float[Array, ""]
    period: int = eqx.field(static=True)
    transient: int = eqx.field(static=True)
    t0: Float[Array, ""]
    points: Float[Array, " points"] | None

    # Equinox would wrap each method call in a new module, which dominates loops on the host.
    __getattribute__ = object.__getattribute__

    def __init__(
        self, dt: RealLike, period: int = 1, transient: int = 0, t0: RealLike = 0.0
    ) -> None:
        self.dt = as_positive(dt, "dt")
        self.period = as_count(period, "period", 1)
        self.transient = as_count(transient, "transient")
        self.t0 = as_real(t0, "t0")
        self.points = None

    @classmethod
    def from_times(cls, times: ArrayLike) -> "Grid":
        """A finite grid through increasing, unevenly spaced `times`. Each step is a start.

        >>> tj.Grid.from_times([0.0, 0.1, 0.4, 0.5]).starts
        3
        """
        points = as_real(times, "times", ndim=1)
        if len(points) < 2 or (is_concrete(points) and (np.diff(points) <= 0).any()):
            raise TTMError(f"`times` must be two or more increasing times, but got {points}.")
        grid = cls(points[-1] - points[-2], transient=len(points) - 2, t0=points[0])
        return eqx.tree_at(lambda g: g.points, grid, points, is_leaf=lambda x: x is None)

    @property
    def starts(self) -> int:
        """How many steps differ from each other: `transient + period`."""
        return self.transient + self.period

    def start(self, step: Any) -> Int[Array, "..."]:
        """The start that `step` repeats."""
        folded = self.transient + (step - self.transient) % self.period
        if self.transient == 0:
            return folded
        return folded + (step < self.transient) * (step - folded)

    def time(self, step: Any) -> Float[Array, "..."]:
        """The time of `step`. An uneven grid continues past its end with its last spacing."""
        if self.points is None:
            return self.t0 + step * self.dt
        beyond = (step > self.starts) * (step - self.starts)
        return lookup(self.points, step - beyond) + beyond * self.dt

    def __repr__(self) -> str:
        if self.points is not None:
            return f"Grid.from_times({self.points})"
        return f"Grid(dt={self.dt}, period={self.period}, transient={self.transient}, t0={self.t0})"


def require_grid(grid: object) -> None:
    remedy = "Build one with ttmjax.Grid(dt, period), or from a list with Grid.from_times(times)."
    require_type(grid, Grid, "grid", remedy)


def require_even(grid: Grid, what: str) -> None:
    """Refuse a finite, uneven grid where `what` needs an endless one."""
    if grid.points is not None:
        raise TTMError(f"{what} needs evenly spaced times. Use Grid(dt, period) instead.")


def as_steps(steps: object, grid: Grid) -> int:
    """A number of steps that the grid has."""
    steps = as_count(steps, "steps")
    if grid.points is not None and steps > grid.starts:
        raise TTMError(
            f"`steps` is {steps}, but this uneven grid ends after {grid.starts} steps. "
            "Ask for fewer, or use an even Grid."
        )
    return steps


def grid_status(grid: Grid) -> Int[Array, ""]:
    """The checks that a traced grid had to skip."""
    dt, t0, points = to_host((grid.dt, grid.t0, grid.points))
    spacing = dt if points is None else (points[1:] - points[:-1]).min()
    return flag(~((spacing > 0) & (abs(t0 + spacing) < np.inf)), Status.INVALID_INPUT)


def within_grid(family: Shaped[Array, "starts lags n n"], grid: Grid) -> Array:
    """Zero the maps or tensors that reach past the end of an uneven grid. Traced."""
    if grid.points is None:
        return family
    arrivals = np.arange(grid.starts)[:, None] + np.arange(1, family.shape[1] + 1)
    return jnp.where((arrivals <= grid.starts)[..., None, None], family, 0)
