"""The Nakajima-Zwanzig master equation as an object, and its solution."""

from collections.abc import Sequence
from typing import TypeGuard, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._core.basis import hermitian_basis, to_coordinates, to_parts, to_real
from ..._core.checks.arguments import as_array, as_count, as_operator
from ..._core.checks.capacity import require_memory
from ..._core.checks.tracing import is_concrete
from ..._core.errors import TTMError
from ..._core.grid import Grid, as_steps
from ..._core.linalg import dagger
from ..._core.precision import compiled, real_dtype, require_precision
from ..._core.state_checks import Start, as_start
from ..._core.status import Status, describe, first_fault, flag, raise_on_fault
from ..._core.types import AnyArray, CoefficientLike, OperatorLike, StateLike, TermsLike
from ..propagation.plausibility import PHYSICAL_SLACK
from ..propagation.recording import Recording, plan_recording, record
from ..propagation.solution import Solution, concluded
from .kernel import Kernel
from .volterra import Extra, Terms, finer_grid, refined, trapezoid_stepper


class InitialState(eqx.Module):
    """A `Start` that can be an argument of the caller's `jit`, which would trace `hermitian`."""

    matrix: Complex[Array, "d d"]
    is_state: Bool[Array, ""]
    size: Float[Array, ""]
    hermitian: bool = eqx.field(static=True)

    @classmethod
    def of(cls, start: Start, matrix: Complex[Array, "d d"]) -> "InitialState":
        """The system's `matrix`, with what is known of the `start` that it came from."""
        return cls(matrix, jnp.asarray(start.is_state), jnp.asarray(start.size), start.hermitian)


class MasterEquation(eqx.Module):
    """`dρ/dt = L(t) ρ(t) + ∫ K(t, s) ρ(s) ds + J(t)`, with the integral from `t0` to `t`.

    Build one with `ttmjax.master_equation` or `ttmjax.exact_master_equation`.

    Attributes:
        generator: the column-stacked `L` at `times`, which are steps 0 to `starts`.
        kernel: `K`, with its own time axes `t` and `s`.
        inhomogeneous: `J` at `inhomogeneous_times`, as `(k, d, d)`; later it counts as zero.
            None if no initial condition was given.
        discrete_inhomogeneous: the paper's `Ξ` at the same times. None if built from a model.
        initial: the initial condition that `J` belongs to, or None.
    """

    generator: Complex[Array, "starts+1 n n"]
    kernel: Kernel
    inhomogeneous: Complex[Array, "k d d"] | None = None
    discrete_inhomogeneous: Complex[Array, "k d d"] | None = None
    initial: InitialState | None = None

    @property
    def grid(self) -> Grid:
        return self.kernel.grid

    @property
    def status(self) -> Int[Array, ""]:
        """A `Status` code."""
        return self.kernel.status

    @property
    def times(self) -> Float[Array, " starts+1"]:
        """The times of `generator` and of `kernel.diagonal`."""
        return self.grid.time(np.arange(self.grid.starts + 1))

    @property
    def inhomogeneous_times(self) -> Float[Array, " k"]:
        count = 0 if self.inhomogeneous is None else len(self.inhomogeneous)
        return self.grid.time(np.arange(count))

    def solve(
        self,
        steps: int,
        *,
        state: StateLike | None = None,
        refine: int = 1,
        jumps: TermsLike | None = (),
        observables: OperatorLike | None = None,
        save_every: int = 1,
        store_states: bool | None = None,
        operator: bool = False,
        throw: bool = True,
    ) -> Solution:
        """Integrate by the trapezoidal rule, whose error is of second order and is not estimated.

        Args:
            steps: the last step, counted on the equation's grid.
            state: the system's state at `t0`, uncorrelated with an environment in the reference
                state. Leave it out if the equation was built with `history` or `rho0`.
            refine: cut each step into this many, and interpolate the three terms by cubics.
            jumps: system operators `A`, or pairs `(A, f)` for `f(t) A`, whose Lindblad terms
                are added to the local generator. The kernel stays as it is.
            observables: system operators whose expectation values are kept in place of the states.
            save_every: keep every so many of the refined steps.
            store_states: keep the states even with observables.
            operator: accept any matrix as `state`.
            throw: raise if the states diverge. If False, or under tracing, `status` tells.
        """
        grid, d, dtype = self.grid, self.kernel.dimension, self.generator.dtype
        require_precision(dtype)
        if self.generator.ndim != 3:
            raise TTMError("This equation holds a batch. Apply `solve` to it with jax.vmap.")
        steps, refine = as_steps(steps, grid), as_count(refine, "refine", 1)
        start = self._start(state, operator)
        entries = (min(grid.starts, steps) * refine + 1) * (min(self.kernel.memory, steps) * refine)
        require_memory(
            2 * entries * d**4 * dtype.itemsize,
            f"The kernel at refine={refine}",
            "Lower `refine`, or use a shorter memory.",
        )
        fine = finer_grid(grid, refine)
        recording = plan_recording(
            fine, d, dtype, steps * refine, observables, save_every, store_states
        )
        extra = _lindblad_terms(jumps, fine, recording.steps, d, dtype)
        solution = _solve(self, start, extra, recording, refine)
        if throw and is_concrete(solution.status) and solution.status == Status.UNPHYSICAL:
            raise TTMError(
                "The master equation's solution diverges or is grossly unphysical. Build it with "
                "a smaller dt, a longer memory or order=2; throw=False returns the states."
            )
        raise_on_fault(solution.status, throw)
        return solution

    def _start(self, state: StateLike | None, operator: bool) -> Start:
        d, dtype = self.kernel.dimension, self.generator.dtype
        if self.initial is not None:
            if state is not None:
                raise TTMError(
                    "`state` was given, but this equation's inhomogeneous term belongs to the "
                    "initial condition it was built with. Leave `state` out, or build it anew."
                )
            initial = self.initial
            return Start(
                initial.matrix, initial.hermitian, initial.is_state, initial.size, self.status
            )
        if state is None:
            raise TTMError(
                "`state` is needed, as this equation was built without an initial condition. "
                "Call solve(steps, state=...)."
            )
        start = as_start(state, "state", d, dtype, operator=operator, slack=PHYSICAL_SLACK)
        if start.matrix.ndim != 2:
            raise TTMError(f"`state` has shape {start.matrix.shape}. For a batch, use jax.vmap.")
        return start

    def __repr__(self) -> str:
        return (
            f"MasterEquation(d={self.kernel.dimension}, memory={self.kernel.memory}, "
            f"inhomogeneous={self.inhomogeneous is not None}, grid={self.grid}, "
            f"status={describe(self.status)})"
        )


def _rate(function: CoefficientLike, name: str, grid: Grid, steps: int) -> Float[Array, " times"]:
    """`|f|²` at each step, or once for a number."""
    if not callable(function):
        values = as_array(function, name)[None]
    else:
        require_memory(32 * steps, f"Sampling `{name}`", "Take fewer steps.")
        try:
            values = as_array(jax.vmap(function)(grid.time(np.arange(steps + 1))), name)
        except TypeError as error:
            raise TTMError(
                f"The coefficient of `{name}` must be a function of t alone that JAX can trace. "
                "Write it with jax.numpy."
            ) from error
    if values.ndim != 1:
        raise TTMError(f"The coefficient of `{name}` must be a number, or a function giving one.")
    return (values * values.conj()).real


def _is_pair(item: object) -> TypeGuard[tuple[OperatorLike, CoefficientLike]]:
    if not isinstance(item, list | tuple) or len(item) != 2:
        return False
    shape = getattr(item[1], "shape", None)
    return np.isscalar(item[1]) or shape == () or (callable(item[1]) and shape is None)


def _lindblad_terms(
    jumps: TermsLike | None, grid: Grid, steps: int, d: int, dtype: np.dtype
) -> Extra:
    single = len(getattr(jumps, "shape", ())) == 2 or _is_pair(jumps)
    items = [jumps] if single else () if jumps is None else jumps
    basis = hermitian_basis(d).astype(dtype)
    # A silent first term keeps the arrays from being empty.
    generators: list[AnyArray] = [np.zeros((d * d, d * d))]
    rates: list[AnyArray] = [np.zeros(1)]
    for index, item in enumerate(cast(Sequence[OperatorLike], items)):
        name = f"jumps[{index}]"
        matrix, function = item if _is_pair(item) else (item, 1.0)
        jump = as_operator(matrix, name, d, dtype)[None]
        loss = dagger(jump) @ jump
        images = jump @ basis @ dagger(jump) - (loss @ basis + basis @ loss) / 2
        generators.append(to_coordinates(images).real.T)
        rates.append(_rate(function, name, grid, steps))
    real, every_step = real_dtype(dtype), np.ones(max(map(len, rates)))
    table = as_array([rate * every_step for rate in rates], "jumps", real).T
    return Extra(as_array(generators, "jumps", real), table)


@compiled
def _solve(
    equation: MasterEquation, start: Start, extra: Extra, recording: Recording, refine: int
) -> Solution:
    kernel, steps = equation.kernel, max(1, recording.steps // refine)
    first = to_parts(start.matrix, start.hermitian)
    later = jnp.pad(to_real(kernel.array), ((0, 1), (0, 0), (0, 0), (0, 0)))
    table = jnp.concatenate([to_real(kernel.diagonal)[:, None], later], axis=1)
    source = jnp.zeros_like(first)[None]
    if equation.inhomogeneous is not None:
        source = to_parts(equation.inhomogeneous, start.hermitian).swapaxes(0, 1)
    terms = refined(Terms(kernel.grid, to_real(equation.generator), table, source), refine, steps)
    stepper, carry = trapezoid_stepper(terms, extra, first, steps * refine)
    solution, plausible = record(recording, terms.grid, first[None], stepper, carry, start)
    status = first_fault(start.status, kernel.status, flag(~plausible, Status.UNPHYSICAL))
    return concluded(solution, status, memory=kernel.memory)
