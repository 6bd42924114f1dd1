"""A computed joint state as a start: it has an error, and may be correlated with baths."""

import abc
from typing import TYPE_CHECKING, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PyTree

from ..._core.checks.arguments import as_positive
from ..._core.checks.tracing import at_once, frozen, is_concrete, is_staging, to_host
from ..._core.errors import TTMError
from ..._core.grid import Grid, require_grid
from ..._core.operations import Operation, acted_on, composed, gain_of, scaled
from ..._core.plan import Plan
from ..._core.precision import compiled
from ..._core.state_checks import Start, as_start
from ..._core.status import Status, describe, first_fault, flag, poisoned
from ..._core.types import AnyArray, OperatorLike, RealLike
from ..._core.watch import current_watch
from ..._operational.maps.preparations import as_preparation, finish_states
from ..evolution.process import JointProcess
from ..lindblad.real_forms import to_joint_parts
from ..model.model import Model
from .treatment import Size

_State = TypeVar("_State")
# A computed state may be this far from positive.
_SLACK = 0.05


class Background(NamedTuple):
    """What a state that is correlated with baths was found with."""

    model: Model | None  # None if it cannot be found again, and has only the plan's sizes
    plan: Plan
    settling: RealLike  # the time that it took to settle
    elapsed: RealLike = 0.0  # the time of the runs that led to it


def same_numbers(one: PyTree, other: PyTree) -> Bool[AnyArray, ""] | np.bool_:
    """Whether two trees have the same form and, up to rounding, the same values."""
    (ours, form), (theirs, other_form) = (jax.tree.flatten(frozen(tree)) for tree in (one, other))
    same = np.bool_(
        (form,) == (other_form,) and list(map(np.shape, ours)) == list(map(np.shape, theirs))
    )
    for a, b in zip(ours, theirs, strict=True) if same else ():
        same &= ((a == b) | (abs(a - b) <= 1e-12 * abs(a))).all() if hasattr(a, "dtype") else a == b
    return same


class JointState(eqx.Module):
    """What an equilibrium, a solution's `joint`, and `prepare` on them have in common."""

    if TYPE_CHECKING:  # each is a field or a property of the subclass

        @property
        def matrix(self) -> Complex[Array, "D D"]: ...
        @property
        def status(self) -> Int[Array, ""]: ...
        @property
        def error(self) -> Float[Array, ""]: ...
        @property
        def dims(self) -> tuple[int, int]: ...
        @property
        def size(self) -> Size: ...

    @abc.abstractmethod
    def found_again(self, size: Size, tol: float | None = None) -> "JointState":
        """The same state at another size, or to a finer tolerance."""

    @abc.abstractmethod
    def background(self) -> Background:
        """Only for a state that is correlated with baths."""

    @abc.abstractmethod
    def placed(self, operator: bool = False) -> Start:
        """The start at this state's own size, with the error that it has within that."""

    def beginning(self) -> Float[Array, ""] | None:
        """The time at which a run from this state begins, if it belongs to one."""
        return None

    def shares_baths(self, model: Model) -> Bool[AnyArray, ""] | np.bool_:
        return same_numbers(cast(Model, self.background().model).baths, model.baths)

    def as_start(self, model: Model, operator: bool) -> Start:
        if self.dims != model.dims:
            raise TTMError(
                f"`rho0` was found for dims={self.dims}, but the model has dims={model.dims}. "
                "Equilibrate a model on the same space."
            )
        if self.matrix.ndim != 2:
            raise TTMError("`rho0` holds a batch of states. Apply the function with jax.vmap.")
        start = self.placed(operator)
        start = start._replace(matrix=start.matrix.astype(model.dtype))
        if self.size is None:
            return start
        same = self.shares_baths(model)
        if is_concrete(same) and not same:
            raise TTMError(
                "`rho0` is correlated with baths that are not this model's. A quench may change H, "
                "the drives and the jumps, but must keep the same baths. To drop the correlations, "
                "start from its `matrix`."
            )
        status = first_fault(start.status, flag(~same, Status.INVALID_INPUT))
        return start._replace(status=status, source=self, rows=None, operation=None)

    def checked_matrix(self, operator: bool) -> Start:
        size, dtype = self.dims[0] * self.dims[1], self.matrix.dtype
        start = as_start(self.matrix, "rho0", size, dtype, operator=operator, slack=_SLACK)
        return start._replace(hermitian=True, status=first_fault(self.status, start.status))

    def prepared(
        self, preparation: OperatorLike, dims: object, stacking: str | None, normalize: bool
    ) -> "PreparedState":
        if not np.array_equal(np.asarray(dims), self.dims):
            raise TTMError(f"`dims` is {dims}, but this state was found for dims={self.dims}.")
        operation, valid = as_preparation(preparation, self.dims[0], self.matrix.dtype, stacking)
        return _prepared(self, operation, valid, normalize)

    def toarray(self) -> Complex[Array, "D D"]:
        """The joint density matrix, for code that takes nothing else."""
        if self.size is not None:
            raise TTMError(
                "This state is correlated with baths, which no density matrix can hold, so it "
                "cannot be used here. Its `matrix` is the state with the baths traced out."
            )
        return self.matrix

    def __array__(self, dtype: None = None, copy: None = None) -> np.ndarray:
        return np.array(self.toarray(), dtype)


@compiled
def _acted_on(operation: Operation, matrix: Array, d: int) -> tuple[Array, Array]:
    return acted_on(operation, matrix, d), jnp.asarray(gain_of(jax.lax.stop_gradient(operation)))


class PreparedState(JointState):
    """A computed joint state after an operation on the system. It goes wherever `rho0` does.

    Attributes:
        matrix: the state of system ⊗ environment, with any baths traced out.
        error: an estimate of its error in the trace norm.
        status: a `Status` code.
    """

    matrix: Complex[Array, "D D"]
    status: Int[Array, ""]
    source: JointState
    operation: Operation  # with the factor that normalises
    gain: Float[Array, ""]  # of errors
    normalized: bool = eqx.field(static=True)

    @property
    def error(self) -> Float[Array, ""]:
        return self.gain * self.source.error

    @property
    def dims(self) -> tuple[int, int]:
        return self.source.dims

    @property
    def size(self) -> Size:
        return self.source.size

    def found_again(self, size: Size, tol: float | None = None) -> "PreparedState":
        finer = None if tol is None else tol / max(1.0, float(self.gain))
        source = self.source.found_again(size, finer)
        return _prepared(source, self.operation, self.status, self.normalized)

    def background(self) -> Background:
        return self.source.background()

    def beginning(self) -> Float[Array, ""] | None:
        return self.source.beginning()

    def shares_baths(self, model: Model) -> Bool[AnyArray, ""] | np.bool_:
        return self.source.shares_baths(model)

    def placed(self, operator: bool = False) -> Start:
        before = self.source.placed(True)
        start = self.checked_matrix(operator)._replace(error=self.gain * before.error)
        if before.rows is None:
            return start
        operation = self.operation
        if before.operation is not None:
            operation = composed(operation, before.operation)
        return start._replace(rows=before.rows, operation=operation)

    def __repr__(self) -> str:
        return (
            f"PreparedState(dims={self.dims}, error={self.error}, status={describe(self.status)})"
        )


def _prepared(
    source: JointState, operation: Operation, valid: Array, normalize: bool
) -> PreparedState:
    matrix, gain = at_once(_acted_on, operation, source.matrix, source.dims[0])
    status = first_fault(source.status, valid)
    finished = finish_states(matrix, valid, normalize, gain)
    if normalize:
        probability = matrix.trace().real
        operation, gain = scaled(operation, 1 / probability), 2 * gain / probability
    return PreparedState(finished, status, source, operation, gain, normalize)


def grid_from(rho0: object, grid: Grid) -> Grid:
    """The checked grid of a run from `rho0`. A state that ended a run goes on from that time."""
    require_grid(grid)
    time = to_host(rho0.beginning()) if isinstance(rho0, JointState) else None
    if time is None or np.ndim(time):  # a batch is refused with the start
        return grid
    grid = to_host(grid)
    slack = 1e-6 * grid.dt
    if is_concrete(time, grid) and grid.t0 > time + slack:
        raise TTMError(
            f"`rho0` ended its run at t = {time:g}, but `grid` begins later, at {grid.t0:g}. Leave "
            "out t0: the run goes on from the time of its start."
        )
    if grid.points is None:
        return Grid(grid.dt, grid.period, grid.transient, time)
    found = abs(grid.points[:-1] - time) <= slack
    if not is_concrete(found):
        return Grid.from_times(poisoned(grid.points, ~found[0]))
    if not found.any():
        raise TTMError(
            f"`rho0` ended its run at t = {time:g}, but no step of this uneven grid begins then. "
            "Give times that include it, and go on past it."
        )
    return Grid.from_times(grid.points[int(found.argmax()) :])


def start_on(start: Start, size: Size) -> Start:
    """The start at this size. One that was found at another is found again."""
    if start.source is None:
        return start
    same = start.source.size == size
    placed = (start.source if same else start.source.found_again(size)).placed(True)
    return placed._replace(is_state=start.is_state, status=first_fault(start.status, placed.status))


def start_rows(process: JointProcess, start: Start) -> Float[Array, "parts size"]:
    """The start's Hermitian part and, if it may have one, its anti-Hermitian part."""
    assert start.source is None, "start_on must first put this start at the size of the process"
    if start.rows is None:
        return process.lift(to_joint_parts(start.matrix, start.hermitian))
    return start.rows if start.operation is None else process.apply(start.operation, start.rows)


def accurate_for(state: _State, tol: RealLike) -> _State | JointState:
    """A computed state, found again if its error would show in a run with this tolerance."""
    if not isinstance(state, JointState) or not is_concrete(state, tol) or is_staging():
        return state
    tol = float(as_positive(tol, "tol"))
    if np.ndim(state.error) or state.status != 0:
        return state
    finer = state.found_again(state.size, tol)
    if (error := float(finer.placed(True).error)) > tol:
        if current_watch().ran_out:  # the run will report that error with its own
            return finer
        raise TTMError(
            f"tol={tol:g} cannot be met, as rounding leaves `rho0` itself with an error of "
            f"{error:.1e}. Use a larger tol."
        )
    return finer
