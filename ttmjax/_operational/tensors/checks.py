"""Decisions and warnings at the boundary, where maps and tensors may be concrete or traced."""

import math

import jax
import numpy as np
from jaxtyping import Complex

from ..._core.basis import to_real
from ..._core.channels import reshuffle
from ..._core.checks.arguments import require_choice
from ..._core.checks.tracing import frozen, is_concrete, namespace
from ..._core.errors import warn
from ..._core.grid import Grid
from ..._core.precision import epsilon
from ..._core.state_checks import lowest_eigenvalue
from ..._core.types import AnyArray
from .trace import Verdict, judge_trace

CHOICE = (
    "Say which with keeps_trace=True or keeps_trace=False in transfer_tensors or fit_tensors, "
    'or use repair("trace") on the maps.'
)
# A change of the trace over a run that is worth a warning.
_NOTICEABLE = 0.01
# The maps whose Choi matrices are examined: the first few, and then ever fewer.
_EXAMINED = 12


def decide_trace(
    maps: Complex[AnyArray, "starts m n n"], grid: Grid, keeps_trace: bool | None
) -> Verdict | None:
    """The user's word on the trace, or else the maps'. A finite, uneven grid needs neither."""
    require_choice(keeps_trace, "keeps_trace", (None, True, False))
    if keeps_trace is not None:
        return Verdict(np.array(bool(keeps_trace)), np.zeros((), np.finfo(maps.dtype).dtype))
    if grid.points is not None:
        return None
    xp = namespace(maps)
    maps = xp.asarray(frozen(maps))
    lags = np.unique(np.geomspace(1, maps.shape[1], _EXAMINED).round().astype(int)) - 1
    choi = reshuffle(xp.nan_to_num(maps[0, lags]))
    with np.errstate(all="ignore"):
        verdict = judge_trace(to_real(maps), grid, -lowest_eigenvalue(choi).min())
    return Verdict(xp.asarray(verdict.kept), xp.nan_to_num(xp.asarray(verdict.doubtful_loss)))


def may_drift(array: Complex[AnyArray, "starts m n n"], lagged: bool = False) -> bool:
    """False if maps, or with `lagged` tensors, are seen to keep the trace to rounding.

    The code that removes a drift then need not be compiled.
    """
    if not is_concrete(array):
        return True
    d = math.isqrt(array.shape[-1])
    rows = np.asarray(array)[:, :, :: d + 1].sum(axis=2)
    defect = (rows.sum(axis=1) if lagged else rows) - np.eye(d).ravel()
    return bool(abs(defect).max() > 200 * epsilon(array.dtype))


def warn_of_doubt(verdict: Verdict, steps: float, consequence: str) -> None:
    """Say so if it matters, over `steps`, whether a slow change of the trace is real."""
    if not is_concrete(verdict):
        return
    rate = float(jax.device_get(verdict.doubtful_loss))
    if rate > 0 and (math.isinf(steps) or rate * steps > _NOTICEABLE):
        warn(
            f"The trace changes by {rate:.1g} a step, which may be a solver's drift or a real "
            f"loss. {consequence} {CHOICE}"
        )
