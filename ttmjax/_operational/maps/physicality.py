"""How far maps are from being channels."""

import math

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..._core.channels import reshuffle, trace_output
from ..._core.checks.tracing import is_concrete
from ..._core.grid import Grid, within_grid
from .factorisations import eigenvalues


class Physicality(eqx.Module):
    """The report of `Maps.physicality`.

    Attributes:
        trace_defects: `(starts, length)`; the most that each map changes a state's trace.
        choi_eigenvalues: `(starts, length)`; the lowest eigenvalue of each Choi matrix, which
            is negative where a map is not completely positive.
        hermiticity_defect: the largest element removed from the data when it was read.
        tol: the defect up to which a map counts as physical.
    """

    trace_defects: Float[Array, "starts length"]
    choi_eigenvalues: Float[Array, "starts length"]
    hermiticity_defect: Float[Array, ""]
    tol: Float[Array, ""]

    @property
    def trace_defect(self) -> Float[Array, ""]:
        """The largest of the `trace_defects`."""
        return self.trace_defects.max(axis=(-2, -1))

    @property
    def choi_eigenvalue(self) -> Float[Array, ""]:
        """The lowest of the `choi_eigenvalues`."""
        return self.choi_eigenvalues.min(axis=(-2, -1))

    @property
    def physical(self) -> Bool[Array, ""]:
        """Whether every map, as now stored, is a channel within `tol`."""
        return (self.trace_defect <= self.tol) & (self.choi_eigenvalue >= -self.tol)

    def __repr__(self) -> str:
        if not is_concrete(self) or self.trace_defects.ndim != 2:
            return f"Physicality(maps={self.trace_defects.shape})"

        def verdict(defects: Array, advice: str) -> str:
            start, lag = np.unravel_index(np.argmax(defects), defects.shape)
            where = f"worst from step {start} to {start + lag + 1}"
            return "ok" if defects.max() <= self.tol else f"{where}; {advice}"

        trace = verdict(self.trace_defects, 'unless the loss is real, use repair("trace")')
        positivity = verdict(-self.choi_eigenvalues, 'repair("channel") removes it')
        hermiticity = "ok" if self.hermiticity_defect <= self.tol else "removed on reading"
        return (
            f"trace defect            {float(self.trace_defect):8.1e}  {trace}\n"
            f"Hermiticity defect      {float(self.hermiticity_defect):8.1e}  {hermiticity}\n"
            f"lowest Choi eigenvalue  {float(self.choi_eigenvalue):8.1e}  {positivity}"
        )


def measure_defects(
    array: Complex[Array, "starts length n n"], grid: Grid
) -> tuple[Float[Array, "starts length"], Float[Array, "starts length"]]:
    """Each map's trace defect and lowest Choi eigenvalue."""
    choi = reshuffle(array)
    one = np.eye(math.isqrt(array.shape[-1]), dtype=array.dtype)[None, None]
    excess = within_grid(trace_output(choi) - one, grid)
    return abs(eigenvalues(excess)).max(axis=-1), eigenvalues(choi)[..., 0]
