"""The result of a run."""

import equinox as eqx
from jaxtyping import Array, Complex, Float, Inexact, Int

from .._core.status import describe


class Solution(eqx.Module):
    """The system's evolution. Every field starts at `t0`.

    Attributes:
        times: the saved times.
        states: `(times, d, d)`. None if there are observables, unless `store_states=True`.
        expect: `(observables, times)`. Real if the observables and the start are concrete and
            Hermitian, and complex otherwise.
        status: a `Status` code.
        memory: how many tensors were used; 0 for the exact evolution.
        error: an estimate of the largest trace-norm error; infinite where none was made.
    """

    times: Float[Array, " times"]
    states: Complex[Array, "times d d"] | None
    expect: Inexact[Array, "observables times"]
    status: Int[Array, ""]
    memory: int = eqx.field(static=True)
    error: Float[Array, ""]

    def __repr__(self) -> str:
        states = None if self.states is None else self.states.shape
        return (
            f"Solution(times={self.times.shape}, states={states}, expect={self.expect.shape}, "
            f"memory={self.memory}, error={self.error}, status={describe(self.status)})"
        )
