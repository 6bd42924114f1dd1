"""Families of dynamical maps."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._core import channels
from ..._core.basis import swap_stacking
from ..._core.checks.arguments import as_array, as_positive, require_choice, require_type
from ..._core.checks.tracing import is_concrete, to_host
from ..._core.errors import TTMError
from ..._core.grid import Grid, within_grid
from ..._core.peers import to_qobj
from ..._core.precision import complex_dtype, require_precision
from ..._core.projection import nearest_channel, restore_trace
from ..._core.state_checks import state_tolerance
from ..._core.status import Status, describe, first_fault, flag
from ..._core.types import AnyArray, ArrayLike
from ..generators.time_local import TimeLocal, time_local
from .counts import CountsLike, maps_from_counts
from .families import (
    as_family,
    checked_family,
    read_choi,
    read_kraus,
    read_matrices,
    read_superoperators,
)
from .physicality import Physicality, measure_defects
from .solver_runs import Solver, run_solver
from .trajectories import RunsLike, as_trajectories, fit_maps

if TYPE_CHECKING:
    from qutip import Qobj


class Maps(eqx.Module):
    """Dynamical maps: `array[j, l - 1]` takes the state at step `j` to step `j + l`.

    Build them with `ttmjax.dynamical_maps`, `ttmjax.read_maps` or a `from_` method.

    Attributes:
        array: column-stacked superoperators, `(starts, length, d², d²)`.
        grid: the times they refer to.
        status: a `Status` code.
        hermiticity_defect: the largest element of what was removed from the data so that
            Hermitian matrices stay Hermitian.
        correlated: True for those of a correlated reference, which do not start from a product.
            Otherwise None.
        covariance: for counts of one or two qubits, the shot noise. Entry `[j, l, a - 1]` is the
            covariance of row `a` of the Pauli transfer matrix over `l` steps, where `l = 0` stands
            for measured inputs. It is zero if the counts are not whole numbers. Otherwise None.
    """

    array: Complex[Array, "starts length n n"]
    grid: Grid
    status: Int[Array, ""]
    hermiticity_defect: Float[Array, ""]
    correlated: Bool[Array, ""] | None = None
    covariance: Float[Array, "starts length+1 n-1 n n"] | None = None

    @property
    def length(self) -> int:
        """How many steps the maps reach."""
        return self.array.shape[-3]

    @property
    def dimension(self) -> int:
        """The system's dimension d."""
        return math.isqrt(self.array.shape[-1])

    @classmethod
    def from_superoperators(
        cls,
        data: ArrayLike,
        grid: Grid,
        *,
        stacking: str | None = None,
        identity: bool | None = None,
        precision: str = "double",
    ) -> "Maps":
        """Maps from superoperators of shape `([starts,] length, d², d²)`.

        Args:
            data: arrays, or superoperators of QuTiP, dynamiqs or Qiskit. Such an object is read
                in the form that it declares, such as a `Qobj`'s `superrep`.
            grid: the times they refer to.
            stacking: for raw arrays, `"column"` (QuTiP, dynamiqs, Qiskit) or `"row"`
                (`rho.reshape(-1)`). It has no default: the wrong one gives another valid channel.
            identity: whether `data` begins with the map over no time, which is dropped. By
                default an exact one is recognised. Say True if it is measured or traced.
            precision: `"double"`, or `"single"` for all that is computed from these maps.

        >>> decay = [np.diag([1, 0.9**k, 0.9**k, 1]) for k in range(4)]
        >>> tj.Maps.from_superoperators(decay, tj.Grid(0.1), stacking="column").array.shape
        (1, 3, 4, 4)
        """
        dtype = complex_dtype(precision)
        family = as_family(read_superoperators(data, dtype, stacking), grid, dtype)
        return checked_maps(family, grid, identity)

    @classmethod
    def from_choi(
        cls, data: ArrayLike, grid: Grid, *, identity: bool | None = None, precision: str = "double"
    ) -> "Maps":
        """Maps from Choi matrices `Σ |i⟩⟨j| ⊗ Λ(|i⟩⟨j|)`, of trace d.

        Shapes and keywords are those of `from_superoperators`.

        >>> erase = np.kron(np.eye(2), np.diag([1, 0]))
        >>> tj.Maps.from_choi([erase], tj.Grid(0.1)).array[0, 0, 0].real
        array([1., 0., 0., 1.])
        """
        dtype = complex_dtype(precision)
        return checked_maps(as_family(read_choi(data, dtype), grid, dtype), grid, identity)

    @classmethod
    def from_kraus(
        cls, data: ArrayLike, grid: Grid, *, identity: bool | None = None, precision: str = "double"
    ) -> "Maps":
        """Maps `ρ → Σ K ρ K†` from operators of shape `([starts,] length, rank, d, d)`.

        In lists, the rank may differ from map to map. Keywords are those of `from_superoperators`.

        >>> damping = [np.diag([1, 0.8]), [[0, 0.6], [0, 0]]]
        >>> tj.Maps.from_kraus([damping], tj.Grid(0.1)).array[0, 0, 0].real
        array([1.  , 0.  , 0.  , 0.36])
        """
        dtype = complex_dtype(precision)
        return checked_maps(as_family(read_kraus(data, dtype), grid, dtype), grid, identity)

    @classmethod
    def from_pauli_transfer(
        cls, data: ArrayLike, grid: Grid, *, identity: bool | None = None, precision: str = "double"
    ) -> "Maps":
        """Maps of qubits from `R[a, b] = tr(P_a Λ(P_b)) / d`, with P in the order II, IX, IY, ...

        This is Qiskit's `PTM`. QuTiP's has the opposite sign of Y: pass its `Qobj`, not its array.
        Shapes and keywords are those of `from_superoperators`.

        >>> tj.Maps.from_pauli_transfer([np.diag([1, 0.9, 0.9, 1])], tj.Grid(0.1)).length
        1
        """
        dtype = complex_dtype(precision)
        matrices = read_matrices(data, dtype, channels.from_pauli_transfer)
        return checked_maps(as_family(matrices, grid, dtype), grid, identity)

    @classmethod
    def from_trajectories(
        cls,
        states: RunsLike,
        grid: Grid,
        *,
        max_condition: float | None = None,
        precision: str = "double",
    ) -> "Maps":
        """The maps that take each trajectory's first state to its later ones, by least squares.

        Args:
            states: `([starts,] inputs, length + 1, d, d)`. A trajectory may be a solver's result
                with `states`. The inputs must span all d² matrices, and need not be states.
            grid: the times they refer to.
            max_condition: the largest condition number of the inputs, which is the factor by which
                errors in the states can grow; 1e5 by default, and 1e3 in single precision.
            precision: `"double"` or `"single"`.

        >>> units = np.eye(4).reshape(4, 2, 2)
        >>> runs = [[unit * [[1, 0.9**k], [0.9**k, 1]] for k in range(4)] for unit in units]
        >>> tj.Maps.from_trajectories(runs, tj.Grid(0.1)).array.shape
        (1, 3, 4, 4)
        """
        limit = None if max_condition is None else as_positive(max_condition, "max_condition")
        trajectories = as_trajectories(states, grid, complex_dtype(precision))
        array, complete = fit_maps(trajectories[:, :, 0], trajectories[:, :, 1:], "states", limit)
        return checked_maps(array, grid, False, "states", complete)

    @classmethod
    def from_solver(
        cls,
        solver: Solver,
        inputs: int | RunsLike,
        grid: Grid,
        length: int,
        *,
        progress: bool = True,
        precision: str = "double",
    ) -> "Maps":
        """Maps of `length` steps, from one run of `solver` for each start and input.

        Args:
            solver: `solver(state, start, times)` prepares `state` beside a fresh environment at
                `times[0]`, the time of step `start`. It returns the states at all the `times`,
                or a result with `states`.
            inputs: the dimension d, for d² pure states as NumPy density matrices; or a list of
                informationally complete states, which reach `solver` in the type given.
            grid: the times.
            length: how many steps each run takes.
            progress: show a progress bar.
            precision: `"double"` or `"single"`.

        >>> def dephase(state, start, times):
        ...     return [state * np.exp((np.eye(2) - 1) * (t - times[0])) for t in times]
        >>> tj.Maps.from_solver(dephase, 2, tj.Grid(0.1), 5, progress=False).array.shape
        (1, 5, 4, 4)
        """
        states = run_solver(solver, inputs, grid, length, complex_dtype(precision), progress)
        return cls.from_trajectories(states, grid, precision=precision)

    @classmethod
    def from_counts(
        cls,
        counts: CountsLike,
        grid: Grid,
        *,
        inputs: RunsLike | str | None = None,
        precision: str = "double",
    ) -> "Maps":
        """Maps of q qubits from Pauli measurements, by linear inversion.

        They keep the trace, but shot noise may leave them short of complete positivity. Their
        `covariance` gives `fit_tensors` its weights.

        Args:
            counts: `([starts,] inputs, times, 3^q, 2^q)`. Settings run XX, XY, XZ, YX, ... and
                outcomes 00, 01, ..., where 0 means +1 and the first tensor factor is on the left.
                Either axis may be a dictionary with such keys.
            grid: the times they refer to.
            inputs: the prepared states, if the first time is one step after preparation; or
                `"measured"`, if the first time is that of preparation. It has no default.
            precision: `"double"` or `"single"`.

        >>> kets = np.array([[1, 0], [0, 1], [0.6, 0.8], [0.6, 0.8j]])
        >>> counts = [[[[50, 50], [50, 50], [100, 0]]]] * 4  # all end in |0⟩
        >>> maps = tj.Maps.from_counts(counts, tj.Grid(0.1), inputs=kets)
        >>> np.allclose(maps.array[0, 0, 0], [1, 0, 0, 1])
        True
        """
        array, covariance, valid = maps_from_counts(counts, grid, inputs, complex_dtype(precision))
        maps = checked_maps(array, grid, False, "counts", valid)
        return dataclasses.replace(maps, covariance=covariance)

    def to_superoperators(self, *, stacking: str) -> Complex[Array, "starts length n n"]:
        """The superoperators with `"column"` or `"row"` stacking. No identity leads them.

        >>> maps = tj.Maps.from_kraus([[np.diag([1, 1j])]], tj.Grid(0.1))
        >>> maps.to_superoperators(stacking="row")[0, 0].diagonal().imag
        array([ 0., -1.,  1.,  0.])
        """
        require_choice(stacking, "stacking", ("column", "row"))
        return (self.array if stacking == "column" else swap_stacking(self.array)).copy()

    def to_choi(self) -> Complex[Array, "starts length n n"]:
        """The Choi matrices `Σ |i⟩⟨j| ⊗ Λ(|i⟩⟨j|)`.

        >>> maps = tj.Maps.from_kraus([[np.diag([1, 1j])]], tj.Grid(0.1))
        >>> float(maps.to_choi()[0, 0].trace().real)
        2.0
        """
        return channels.reshuffle(self.array)

    def to_kraus(self, *, tol: float | None = None) -> Complex[Array, "starts length n d d"]:
        """d² Kraus operators for each map, largest first; those past its rank vanish.

        Maps with a Choi eigenvalue below `-tol` (1e-6 by default) are refused, or give NaN if
        traced. The operators are not unique, so differentiate another form.

        >>> tj.Maps.from_kraus([[np.diag([1, 1j])]], tj.Grid(0.1)).to_kraus().shape
        (1, 1, 4, 2, 2)
        """
        return channels.to_kraus(self.array, self._tolerance(tol))

    def to_pauli_transfer(self) -> Float[Array, "starts length n n"]:
        """The Pauli transfer matrices `R[a, b] = tr(P_a Λ(P_b)) / d`, as in Qiskit.

        >>> maps = tj.Maps.from_kraus([[np.diag([1, 1j])]], tj.Grid(0.1))
        >>> round(float(maps.to_pauli_transfer()[0, 0, 2, 1]), 6)  # X becomes Y
        1.0
        """
        return channels.to_pauli_transfer(self.array)

    def to_qobj(self, dims: Sequence[int] | None = None) -> list[list["Qobj"]]:
        """QuTiP superoperators, indexed `[j][l - 1]`. `dims` lists the system's tensor factors.

        >>> tj.Maps.from_kraus([[np.diag([1, 1j])]], tj.Grid(0.1)).to_qobj()[0][0].type
        'super'
        """
        return to_qobj(self.array, dims, superoperator=True)

    def physicality(self, *, tol: float | None = None) -> Physicality:
        """A printable report on the trace, Hermiticity and complete positivity.

        It has `trace_defect`, `hermiticity_defect`, `choi_eigenvalue`, and `physical`, which
        allows defects up to `tol` (1e-6 by default).

        >>> maps = tj.Maps.from_pauli_transfer([np.diag([1, 1.1, 1.1, 1])], tj.Grid(0.1))
        >>> round(float(maps.physicality().choi_eigenvalue), 6)
        -0.1
        """
        require_one_family(self)
        defects = measure_defects(as_array(self.array, "maps"), self.grid)
        return Physicality(*defects, self.hermiticity_defect, self._tolerance(tol))

    def repair(self, kind: str = "trace") -> "Maps":
        """The nearest maps (Frobenius norm) that keep the `"trace"`, or are each a `"channel"`.

        A channel keeps the trace and is completely positive. Neither suits maps that lose
        population by design.

        >>> maps = tj.Maps.from_pauli_transfer([np.diag([1, 1.1, 1.1, 1])], tj.Grid(0.1))
        >>> bool(maps.repair("channel").physicality().physical)
        True
        """
        require_choice(kind, "kind", ("trace", "channel"))
        require_one_family(self)
        if kind == "trace":
            array = within_grid(restore_trace(self.array), self.grid)
            return dataclasses.replace(self, array=array)
        require_precision(self.array.dtype)
        array, found = nearest_channel(self.array)
        if is_concrete(found) and not found:
            raise TTMError(
                "These maps are too far from any channel for the nearest to be found. Check "
                "their form and normalisation, and see Maps.physicality."
            )
        status = first_fault(self.status, flag(~found, Status.INVALID_INPUT))
        return dataclasses.replace(self, array=within_grid(array, self.grid), status=status)

    def time_local(self, *, throw: bool = True) -> TimeLocal:
        """The generator `log(Λ_(k+1) Λ_k⁻¹) / dt` of each step, in canonical Lindblad form.

        `Λ_k` is the map from step 0 to step k. One that cannot be inverted, within rounding or
        shot noise, raises; with `throw=False`, or under tracing, its two steps are NaN and
        `status` tells. A step with no real logarithm is NaN too, and warns.

        >>> decay = [np.diag([1, np.exp(-0.1 * k), np.exp(-0.1 * k), 1]) for k in range(1, 4)]
        >>> maps = tj.Maps.from_superoperators(decay, tj.Grid(0.1), stacking="column")
        >>> maps.time_local().rates[:, 0].round(6)
        array([1., 1., 1.])
        """
        require_one_family(self)
        array, covariance = to_host((self.array, self.covariance))
        noise: AnyArray = np.zeros(self.length)
        if covariance is not None:
            noise = covariance[0, 1:].trace(axis1=2, axis2=3).mean(axis=1) ** 0.5
        return time_local(array[0], self.grid, noise, self.status, throw)

    def _tolerance(self, tol: float | None) -> Float[Array, ""]:
        return as_positive(state_tolerance(self.array.dtype) if tol is None else tol, "tol")

    def __repr__(self) -> str:
        return (
            f"Maps(d={self.dimension}, length={self.length}, grid={self.grid}, "
            f"status={describe(self.status)})"
        )


def require_maps(maps: object) -> None:
    remedy = (
        "Wrap superoperators with Maps.from_superoperators(data, Grid(dt)); plain arrays also "
        'need stacking="column" (QuTiP) or "row". Read files with read_maps.'
    )
    require_type(maps, Maps, "maps", remedy)


def require_one_family(maps: Maps) -> None:
    if maps.array.ndim != 4:
        raise TTMError("`maps` holds a batch. Apply the function to it with jax.vmap.")


def checked_maps(
    array: Complex[Array, "starts length n n"],
    grid: Grid,
    identity: bool | None,
    name: str = "data",
    valid: Bool[AnyArray, ""] | np.bool_ = np.True_,
) -> Maps:
    """Maps from column-stacked data, without a leading identity or a non-Hermitian part."""
    array, status, defect = checked_family(array, grid, identity, name)
    return Maps(array, grid, first_fault(status, flag(~valid, Status.INVALID_INPUT)), defect)
