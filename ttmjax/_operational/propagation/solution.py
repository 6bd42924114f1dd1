"""The result of a run."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Complex, Float, Inexact, Int

from ..._core.errors import TTMError
from ..._core.peers import to_qobj
from ..._core.plan import Plan
from ..._core.status import Status, describe, poisoned


class ErrorShares(NamedTuple):
    """The parts of the error of a run with baths. That of the projector holds the integrator's."""

    fit: Float[Array, ""]
    hierarchy: Float[Array, ""]
    projector: Float[Array, ""]


class Solution(eqx.Module):
    """The system's evolution. Every field starts at `t0`.

    Attributes:
        times: the saved times.
        states: `(times, d, d)`. None if there are observables, unless `store_states=True`.
        expect: `(observables, times)`. Real if the observables and the start are concrete and
            Hermitian, and complex otherwise.
        status: a `Status` code.
        memory: how many tensors were used, or the projector's rank; 0 for the exact evolution.
        error: an estimate of the run's largest trace-norm error; infinite where it is unknown. Only
            the projector's part is a proven bound, and only without baths.
        fitted: whether `memory` is the order of a fit or the rank of a projector, and so far too
            short to be passed as `memory=`.
        plan: the sizes that `solve` chose, or that were chosen for the baths, as by `exact`, to be
            passed as `plan=`. It is None if no size was chosen.
        shares: with baths, the `fit`, `hierarchy` and `projector` parts of `error`.
        joint: with `store_joint=True`, the `FinalState`, from which another run goes on.
        heat_currents: with `currents=True`, `(times, baths)`: the energy that each bath loses in
            unit time, less μ for each particle. It is positive from the bath into the system.
        particle_currents: likewise the particles of each lead, or the quanta of a rotating-wave
            bath. It is 0 for other baths.
        heat_error, particle_error: estimates of the largest error of these.
    """

    times: Float[Array, " times"]
    states: Complex[Array, "times d d"] | None
    expect: Inexact[Array, "observables times"]
    status: Int[Array, ""]
    memory: int = eqx.field(static=True)
    error: Float[Array, ""]
    fitted: bool = eqx.field(static=True, default=False)
    plan: Plan | None = None
    shares: ErrorShares | None = None
    joint: Any = None
    heat_currents: Float[Array, "times baths"] | None = None
    particle_currents: Float[Array, "times baths"] | None = None
    heat_error: Float[Array, ""] | None = None
    particle_error: Float[Array, ""] | None = None

    def to_qobj(self, dims: Sequence[int] | None = None) -> list[Any]:
        """The states as a list of QuTiP `Qobj`. `dims` lists the system's tensor factors.

        >>> maps = tj.Maps.from_kraus([[np.diag([1, 1j])]], tj.Grid(0.1))
        >>> tj.propagate(tj.transfer_tensors(maps), np.eye(2) / 2, 2).to_qobj()[-1].dims
        [[2], [2]]
        """
        if self.states is None:
            raise TTMError("This solution holds no states. Run it again with store_states=True.")
        return to_qobj(self.states, dims, superoperator=False)

    def __repr__(self) -> str:
        states = None if self.states is None else self.states.shape
        size = f"memory={self.memory}"
        if self.fitted:
            size += " (a fit's order)" if self.plan is None else " (a projector's rank)"
        return (
            f"Solution(times={self.times.shape}, states={states}, expect={self.expect.shape}, "
            f"{size}, error={self.error}, status={describe(self.status)})"
        )


def concluded(solution: Solution, status: Int[Array, ""], **fields: Any) -> Solution:
    """The solution with its status. Input that an untraced call would refuse leaves NaN."""
    refused = (status == Status.INVALID_INPUT) | (status == Status.NOT_PERIODIC)
    states = None if solution.states is None else poisoned(solution.states, refused)
    expect = poisoned(solution.expect, refused)
    return dataclasses.replace(solution, states=states, expect=expect, status=status, **fields)
