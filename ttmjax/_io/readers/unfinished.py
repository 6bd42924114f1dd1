"""The end of what a run has computed, in an array that was allocated whole at its start."""

import math

import numpy as np
from jaxtyping import Bool, Inexact

from ..._core.basis import swap_stacking

# Uninitialised memory mostly holds zeros and addresses, which read as numbers near 1e-310.
_NOTHING = 1e-100


def _first(flags: Bool[np.ndarray, " k"]) -> int:
    return int(np.argmax(np.append(flags, True)))


def filled(matrices: Inexact[np.ndarray, "k a a"]) -> int:
    """How many come before an abrupt fall to nothing that lasts to the end."""
    sizes = np.abs(matrices).max(axis=(1, 2))
    count = len(sizes) - _first(sizes[::-1] > _NOTHING)
    # A loss fades, even in print; only a first step may erase all.
    return count if count > 1 and sizes[count - 1] > 1e-3 else len(sizes)


def physical_maps(maps: Inexact[np.ndarray, "k n n"]) -> int:
    """How many come before the first that no simulation of an open system gives."""
    trace = np.eye(math.isqrt(maps.shape[-1])).ravel()
    with np.errstate(all="ignore"):
        sizes = np.abs(maps).max(axis=(1, 2))
        hermitian = np.abs(maps - swap_stacking(maps).conj()).max(axis=(1, 2)) < 0.2
        defects = np.abs(trace @ maps - trace).max(axis=-1)
    kept = _first(~(defects < 0.01))
    possible = (sizes > _NOTHING) & (sizes < 1e3) & hermitian
    # An element that decays passes through many orders of magnitude before it underflows.
    parts = np.abs([maps.real, maps.imag])
    stray = (parts[:, 1:] > 0) & (parts[:, 1:] < 1e-307) & (parts[:, :-1] > 1e-20)
    possible[1:] &= ~stray.any(axis=(0, 2, 3))
    if 0 < kept < len(maps) and defects[kept] > 0.5:
        possible[kept] = False
    return _first(~possible)
