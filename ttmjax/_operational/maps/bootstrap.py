"""Error bands from shot noise, by resampling the counts."""

import dataclasses
import math
from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..._core.checks.arguments import as_array, as_count, as_real
from ..._core.checks.capacity import require_memory
from ..._core.checks.tracing import is_concrete
from ..._core.errors import TTMError
from ..._core.grid import Grid
from ..._core.types import ArrayLike
from .counts import CountsLike, as_counts
from .maps import Maps
from .trajectories import RunsLike


class Bands(eqx.Module):
    """The result of `bootstrap`. Real and imaginary parts are treated separately.

    Attributes:
        estimate: the function's value on the counts as measured.
        lower, upper: the ends of each entry's percentile interval.
        std: the standard deviation over the resamples that did not fail.
        level: the probability that an interval is meant to cover.
        failed: how many resamples failed. Each counts as lying beyond both ends.
    """

    estimate: Inexact[Array, "..."]
    lower: Inexact[Array, "..."]
    upper: Inexact[Array, "..."]
    std: Inexact[Array, "..."]
    level: float = eqx.field(static=True)
    failed: int = eqx.field(static=True)

    def __repr__(self) -> str:
        return f"Bands(shape={self.estimate.shape}, level={self.level}, failed={self.failed})"


def _summarise(values: Float[np.ndarray, "kept ..."], tail: float) -> Float[np.ndarray, "3 ..."]:
    return np.stack([*np.quantile(values, [tail, 1 - tail], axis=0), values.std(axis=0, ddof=1)])


def bootstrap(
    function: Callable[[Maps], ArrayLike],
    counts: CountsLike,
    grid: Grid,
    *,
    inputs: RunsLike | str | None = None,
    samples: int = 200,
    level: float = 0.95,
    seed: int = 0,
    progress: bool = False,
) -> Bands:
    """Pointwise error bands on `function(Maps.from_counts(counts, grid, inputs=inputs))`.

    Each setting's shots are drawn again from its observed frequencies. The bands show shot noise
    alone, not the error of a short memory or of faulty preparation. This cannot be traced.

    Args:
        function: takes `Maps` and returns one array, such as a solution's `expect`.
        counts, grid, inputs: as for `Maps.from_counts`.
        samples: how many times to resample.
        level: the probability that each interval is meant to cover.
        seed: fixes the resamples.
        progress: show a progress bar.

    >>> kets = np.array([[1, 0], [0, 1], [0.6, 0.8], [0.6, 0.8j]])
    >>> counts = np.full((4, 1, 3, 2), 500)
    >>> tj.bootstrap(lambda maps: maps.to_pauli_transfer(), counts, tj.Grid(0.1), inputs=kets)
    Bands(shape=(1, 1, 4, 4), level=0.95, failed=0)
    """
    from tqdm import trange

    if not callable(function):
        raise TTMError(f"`function` must be a function of Maps, but got {function!r:.60}.")
    counts = as_counts(counts, grid)
    if not is_concrete(counts, grid, inputs, level):
        raise TTMError("bootstrap resamples on the host. Call it outside jit, vmap and grad.")
    level = float(as_real(level, "level"))
    if not 0 < level < 1:
        raise TTMError(f"`level` must lie between 0 and 1, such as 0.95, but got {level}.")
    tail = (1 - level) / 2
    samples = as_count(samples, "samples", 2)
    rng = np.random.default_rng(as_count(seed, "seed"))
    if np.abs(counts - counts.round()).max() > 1e-6:
        raise TTMError("`counts` must be whole numbers of shots: frequencies do not fix the noise.")
    shots = counts.sum(axis=-1)

    def evaluate(data: CountsLike, resampled: bool = False) -> Array:
        maps = Maps.from_counts(data, grid, inputs=inputs)
        if resampled and maps.covariance is not None:
            # A resample holds the measurement's noise and its own, and a fit must expect both.
            maps = dataclasses.replace(maps, covariance=2 * maps.covariance)
        return as_array(function(maps), "function(maps)")

    estimate = evaluate(counts)
    if not is_concrete(estimate):
        raise TTMError("`function` returned a traced value. Call bootstrap outside jit and grad.")
    size = 3 * samples * max(estimate.nbytes, 8 * estimate.size)
    require_memory(size, f"{samples:,} resamples", "Lower `samples`, or return fewer numbers.")
    values, failed = [], 0
    for _ in trange(samples, desc="Bootstrap", disable=not progress):
        resample = rng.multinomial(shots.round().astype(int), counts / shots[..., None])
        try:
            values.append(evaluate(resample, resampled=True))
        except TTMError as error:
            failed += 1
            if failed > min(math.floor(tail * samples), samples - 2):
                raise TTMError(
                    f"{failed} of the first {failed + len(values)} resamples failed, so the "
                    f"{level:.0%} band has no ends. Take more shots, or a shorter memory. The "
                    f"last failure: {error}"
                ) from error
    kept = 1.0 * np.stack(values)
    tail = max(0, tail * samples - failed) / len(kept)
    summary: np.ndarray = _summarise(kept.real, tail)
    if np.iscomplexobj(kept):
        summary = summary + 1j * _summarise(kept.imag, tail)
    return Bands(estimate, summary[0], summary[1], summary[2], level, failed)
