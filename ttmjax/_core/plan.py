"""The sizes that a tolerance chose, fixed so that a run can be traced."""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx

from .checks.arguments import as_positive, require_type
from .compression_plan import CompressionPlan
from .errors import TTMError
from .hierarchy_plan import HierarchyPlan


class Sampling(NamedTuple):
    """How `equilibrate`, `correlation` and `spectrum` sample time and the phase of a drive."""

    purpose: str  # which of them
    substeps: float  # in each step of the grid
    phases: int
    horizon: int  # the substeps that stand for an infinite time
    aim: float  # the projector's tolerance over them
    duration: float = 0.0  # the time over which any baths were fitted
    stationary: bool = False  # a steady state is solved for, where the model has no drive


class Plan(eqx.Module):
    """Every size that `solve(tol=)` chose. With it, `solve(plan=)` works under any transform.

    Take one from a solution's `plan`. It serves other parameters, starts and lengths of run, and
    each run reports its own `error`, with `TOLERANCE_NOT_MET` if the plan is too small for it.

    Attributes:
        tol: the trace-norm error that a run must meet.
        lead: the steps that are integrated directly before the projector takes over.
        stride: the steps over which each Krylov vector of the projector is evolved.
        rank: the most Krylov vectors that the projector may hold, with some to spare. At 0, the
            whole run is integrated directly.
        accuracy: the integrator's error in each step of the grid.
        dense: whether step propagators are stored.
        probed: whether derivatives also follow a generic joint state. That is needed where a
            symmetry, or an empty level, confines the run.
        hierarchy: the sizes of the baths' hierarchy, or of their compression; None without baths.
        sampling: the further sizes of `equilibrate`, `correlation` or `spectrum`.
        substeps: how many equal steps the integrator of `solve` takes in each step of the grid,
            checked by halving. At 0 it adapts them. Only `sweep(tol=)` chooses a count.

    >>> model, rho0 = tj.models.two_qubits()
    >>> grid = tj.Grid(np.pi / 5, period=5)
    >>> plan = tj.solve(model, rho0, grid, 1000).plan
    >>> other, _ = tj.models.two_qubits(coupling=1.5)
    >>> bool(tj.solve(other, rho0, grid, 1000, plan=plan).error < plan.tol)
    True
    """

    tol: float = eqx.field(static=True)
    lead: int = eqx.field(static=True)
    stride: int = eqx.field(static=True)
    rank: int = eqx.field(static=True)
    accuracy: float = eqx.field(static=True)
    dense: bool = eqx.field(static=True)
    probed: bool = eqx.field(static=True, default=False)
    hierarchy: HierarchyPlan | CompressionPlan | None = eqx.field(static=True, default=None)
    sampling: Sampling | None = eqx.field(static=True, default=None)
    substeps: int = eqx.field(static=True, default=0)

    def enlarged(self, factor: float = 2.0) -> "Plan":
        """A plan for harder runs: `factor` times the rank, a finer integrator, more depth."""
        factor = float(as_positive(factor, "factor"))
        if factor < 1:
            raise TTMError(f"`factor` is {factor}, but a plan can only grow. Give 1 or more.")
        plan, more = self, math.ceil(factor)
        if self.sampling is not None:
            _, substeps, phases, horizon, *_ = self.sampling
            phases = more * phases if phases > 1 else 1
            finer = self.sampling._replace(
                substeps=more * substeps, phases=phases, horizon=more * horizon
            )
            sizes = dict(lead=more * self.lead, stride=more * self.stride, sampling=finer)
            plan = dataclasses.replace(self, **sizes)  # type: ignore[arg-type]
        return dataclasses.replace(
            plan,
            rank=math.ceil(factor * self.rank),
            accuracy=self.accuracy / factor**5,
            substeps=2 * math.ceil(factor * self.substeps / 2),
            probed=True,
            hierarchy=None if self.hierarchy is None else self.hierarchy.enlarged(factor),
        )

    def __repr__(self) -> str:
        sizes = f"lead={self.lead}, stride={self.stride}, rank={self.rank}"
        parts = [
            f"tol={self.tol:g}",
            sizes if self.rank else "direct integration",
            f"accuracy={self.accuracy:.1e}",
            *[f"substeps={self.substeps}"] * bool(self.substeps),
            "dense" if self.dense else "matrix-free",
            *["probed"] * self.probed,
            *[repr(self.hierarchy)] * (self.hierarchy is not None),
        ]
        return f"Plan({', '.join(parts)})"


def require_plan(plan: object) -> None:
    require_type(plan, Plan, "plan", "Take one from a solution: solve(..., tol=...).plan.")
