"""What each way of evolving a Lindblad model would cost, so that `tol` can take the cheapest.

The figures are seconds on a usual core. They come from sizes and never from a clock, so the same
problem always gets the same plan.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._core.checks.tracing import to_host
from ..._core.errors import TTMError
from ..._core.grid import Grid
from ..._core.precision import compiled
from ..._core.types import AnyArray
from ..evolution.integrator import MOST_STEPS, STABLE_STEP
from ..model.model import Model, without_baths
from .generators import fastest_rate, find_structure

# Seconds for a multiply-add in a product of matrices, and in one of a matrix and a vector.
_PRODUCT, _SWEEP = 3e-11, 2e-10
# Seconds to begin a kernel, and for each number in a stage of the integrator.
_LAUNCH, _STAGE = 4e-7, 2e-9

_fastest_rate = compiled(fastest_rate)


def rate_at(model: Model, times: Float[AnyArray, " k"]) -> float:
    """The fastest rate of the Lindblad equation at these times. Host."""
    rate = float(_fastest_rate(without_baths(model), times))
    return rate if math.isfinite(rate) else 0.0  # the integrator will name that fault


def sweep_of(model: Model, grid: Grid) -> float:
    """The fastest rate over an even grid's starts, times dt. Host."""
    times = grid.t0 + grid.dt * grid.starts * (np.arange(32) * (5**0.5 - 1) / 2 % 1)
    return rate_at(model, times) * float(grid.dt)


def require_integrable(model: Model, grid: Grid) -> None:
    """Refuse a grid whose every step is too long for the integrator. A short kick may be fast."""
    starts = np.unique(np.linspace(0, grid.starts - 1, 4).astype(int))
    begins, ends = (np.asarray(to_host(grid).time(steps)) for steps in (starts, starts + 1))
    times = np.linspace(begins, ends, 5)[1:4].ravel()
    rate, dt = min(rate_at(model, np.full(16, t)) for t in times), float((ends - begins).min())
    if rate * dt > STABLE_STEP * MOST_STEPS:
        raise TTMError(
            f"‖H‖·dt is about {rate * dt:.0e}, with the jumps' rates, which is too many turns "
            "in one step for a model with baths. Check the units: H, J and the temperature are "
            f"angular frequencies in the inverse unit of dt, so dt should be near {1 / rate:.0e}."
        )


class Costs(NamedTuple):
    sweep: float  # the fastest rate, times dt
    free_step: float  # one step, matrix-free
    storing: float  # all the propagators
    stored_step: float
    whole: float  # the projector on the whole space, once the propagators are stored


def estimate_costs(model: Model, grid: Grid, steps: int, parts: int) -> Costs:
    size = (model.dims[0] * model.dims[1]) ** 2
    samples = np.linspace(0, grid.starts, 16)
    times = np.asarray(grid.t0) + samples * np.asarray(grid.dt)
    if grid.points is not None:
        times = np.interp(samples, np.arange(grid.starts + 1), grid.points)
    sweep = rate_at(model, times) * float(times[-1] - times[0]) / grid.starts
    stages = 12 * (1 + sweep / 4)
    products = sum(layout.work for pair in find_structure(model) for layout in pair)
    row = size * (_STAGE + 2 * _SWEEP * products)
    product = _PRODUCT * size**3
    if model.driven:
        storing = grid.starts * stages * (size * row + 8 * _LAUNCH)
    else:
        distinct = 1 if grid.points is None else grid.starts
        storing = distinct * (14 + math.log2(1 + 4 * sweep)) * product
    return Costs(
        sweep,
        stages * (parts * row + 8 * _LAUNCH),
        storing,
        _SWEEP * size**2 + 2 * _LAUNCH,
        (grid.period + 1.5 * math.log2(2 + steps / grid.period)) * product,
    )
