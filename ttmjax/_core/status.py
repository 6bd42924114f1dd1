"""Numerical faults as values, so that they survive `jit` and one cannot kill a batch."""

import enum
from typing import cast

import numpy as np
from jaxtyping import Array, Int

from .checks.tracing import is_concrete, lookup, to_host
from .errors import TTMError
from .types import AnyArray, ArrayT


class Status(enum.IntEnum):
    """The codes in a result's `status` array. Zero is success.

    >>> tj.Status(0).message
    'No fault was found.'
    """

    OK = 0
    INVALID_INPUT = 1
    NOT_PERIODIC = 2
    INACCURATE = 3
    UNPHYSICAL = 4
    TOLERANCE_NOT_MET = 5
    NOT_UNIQUE = 6
    NOT_FINITE = 7
    NO_LIMIT = 8
    NO_GENERATOR = 9

    @property
    def message(self) -> str:
        """The cause and the remedy."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "No fault was found.",
    Status.INVALID_INPUT: (
        "An input is invalid: it holds NaN, the Hamiltonian is not Hermitian, a state or "
        "reference is not a density matrix, or dt is not positive. Make the same call outside "
        "jit, vmap and grad to learn which."
    ),
    Status.NOT_PERIODIC: (
        "A drive or reference does not repeat with the grid's period. Make the same call outside "
        "jit, vmap and grad to learn the period that would fit."
    ),
    Status.INACCURATE: (
        "The integrator did not reach the requested accuracy within its step limit. Check that "
        "dt and the frequencies use the same units and that every coefficient is finite; then "
        "shorten dt, move to a rotating frame, or loosen `accuracy`."
    ),
    Status.UNPHYSICAL: (
        "The states diverge or are grossly unphysical: the truncated recursion is unstable or "
        "far from converged. Use a longer memory or a larger dt. Maps of a driven process need a "
        "Grid with its period and one start for each phase; noisy maps may need their trace "
        "restored with Maps.repair. ttmjax.diagnose gives details, and throw=False the states."
    ),
    Status.TOLERANCE_NOT_MET: (
        "The error exceeds the tolerance. With a plan, it is too small for this run: use "
        "plan.enlarged(), or take the plan from solve(tol=...) with these parameters. If only "
        'its derivative fails, method="dense" serves too. Without a plan, '
        "throw=True names the cause."
    ),
    Status.NOT_UNIQUE: (
        "The steady state is not unique: a quantity other than the trace is conserved. "
        "Pass the initial state as `history` to select one."
    ),
    Status.NOT_FINITE: (
        "A result holds NaN or infinity. Make the same call outside jit, vmap and sweep to "
        "learn why."
    ),
    Status.NO_LIMIT: (
        "The evolution has no limit: some part of it is undamped, or as good as undamped. Add "
        "the damping that the real system has, or for a spectrum give a `broadening`."
    ),
    Status.NO_GENERATOR: (
        "There is no generator without memory: a map cannot be inverted, its logarithm is "
        "ambiguous, or the slow modes are not separated from the rest. Make the same call outside "
        "jit, vmap and grad to learn which."
    ),
}


def flag(fault: AnyArray | np.bool_ | bool, status: Status) -> Int[Array, ""]:
    """`status` where `fault` holds, and OK otherwise. A concrete fault gives a concrete status."""
    return cast(Array, to_host(fault) * np.int32(status))


def first_fault(*statuses: AnyArray | int) -> Int[Array, ""]:
    """The first status that is not OK. List causes before their effects."""
    result = cast(Array, np.zeros((), np.int32))
    for status in reversed(to_host(statuses)):
        result = (result * (status == 0) + status).astype(np.int32)
    return result


def poisoned(array: ArrayT, status: AnyArray) -> ArrayT:
    """NaN on a fault, derivatives included, for results that are bare arrays."""
    factor = lookup(np.array([1, np.nan], array.dtype), (to_host(status) != 0) * np.int32(1))
    return cast(ArrayT, array * factor)


def raise_on_fault(status: AnyArray, throw: bool = True) -> None:
    """Raise the status's message, if it is known by now."""
    if throw and is_concrete(status) and int(status) != Status.OK:
        raise TTMError(Status(int(status)).message)


def describe(status: AnyArray) -> str:
    """A status for a `repr`."""
    if not is_concrete(status):
        return "traced"
    codes = np.asarray(status)
    if codes.dtype.kind != "i":
        return "none"  # in a gradient
    return f"{np.count_nonzero(codes)} of {codes.size} failed" if codes.ndim else _name(codes)


def _name(code: np.ndarray) -> str:
    return Status(int(code)).name
