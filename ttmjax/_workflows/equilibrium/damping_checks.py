"""Damping so weak that rounding hides it, which a limit then takes for none at all. Host code."""

import numpy as np

from ..._core.checks.tracing import to_host
from ..._core.grid import Grid
from ..._core.precision import epsilon
from ..._dilated.baths.contour import noise_of
from ..._dilated.baths.hierarchy.transitions import concrete_transitions
from ..._dilated.lindblad.costs import sweep_of
from ..._dilated.model.bath import Bath, Explicit
from ..._dilated.model.model import Model, without_baths
from ..._dilated.spectral.densities import Density
from .runs import weights_at

# A limit may not see a rate below this part of the fastest one.
_FAINT = 1e4 * epsilon(float)


def _golden_rule_rate(model: Model, bath: Bath, grid: Grid) -> float:
    """That of the bath's fastest transition."""
    found = concrete_transitions(without_baths(model), [bath.coupling], grid)
    lines, strengths = (np.asarray(part)[found.lines > 0] for part in found[:2])
    if isinstance(bath.density, Explicit):
        noise = np.abs(bath.density.exponents.transformed((1e-9 - 1j) * lines)[0])
    else:
        assert isinstance(bath.density, Density)
        noise = noise_of(bath.density, float(np.asarray(bath.temperature)), np.append(lines, 1))[
            :-1
        ]
    return float((strengths * noise).max(initial=0) / 2)


def faint_damping(model: Model, grid: Grid) -> tuple[str, float] | None:
    """The name and the rate of a jump or a bath that is not zero, but below rounding."""
    model, grid = to_host((model, grid))
    rates: dict[str, float] = {}
    if model.channels:
        times = grid.t0 + grid.dt * (grid.transient + grid.period * (np.arange(32) + 0.5) / 32)
        weights = np.abs(weights_at(without_baths(model), times)).max(axis=0)
        each = iter(weights[-len(model.jumps) :])
        for k, channel in enumerate(model.channels):
            parts = (next(each) * abs(part.operator).max() ** 2 for part in channel.dissipators())
            rates[f"jumps[{k}]"] = float(sum(parts))
    for k, bath in enumerate(model.baths):
        if bath.is_plain:
            rates[f"baths[{k}]"] = _golden_rule_rate(model, bath, grid)
    floor = _FAINT * sweep_of(model, grid) / float(grid.dt)
    return next(((name, rate) for name, rate in rates.items() if 0 < rate < floor), None)
