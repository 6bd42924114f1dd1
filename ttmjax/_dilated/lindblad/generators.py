"""The Liouvillian acting on real forms: as a dense matrix, or through its operators."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..._core.checks.tracing import to_host
from ..._core.linalg import dagger
from ..drives.coefficients import NextStop
from ..evolution.field import Extent
from ..evolution.runge_kutta import PreparedField
from ..model.model import Model, all_weights, coefficients_of, hamiltonian_parts
from .layouts import Layout, find_layouts
from .real_forms import to_joint_superoperator

# The layouts of the real and imaginary parts of the drift, then of each jump.
Structure = tuple[tuple[Layout, Layout], ...]


def _drift_parts(model: Model) -> list[Complex[Array, "D D"]]:
    """Operators whose sum with `all_weights` is `A = -iH - ½ Σ L†L`, in `Aρ + ρA†`."""
    losses = [-dagger(jump.operator) @ jump.operator / 2 for jump in model.jumps]
    return [*(-0.5j * (part + dagger(part)) for part in hamiltonian_parts(model)), *losses]


def _groups(model: Model) -> list[list[Complex[Array, "D D"]]]:
    """The operators that share a layout."""
    return [_drift_parts(model), *([jump.operator] for jump in model.jumps)]


def find_structure(model: Model) -> Structure:
    """Call this outside `jit`, where the operators are still concrete."""
    return tuple(find_layouts(group, model.dims) for group in _groups(to_host(model)))


def superoperator_parts(model: Model) -> Complex[Array, "weights DD DD"]:
    """Row-stacked superoperators whose sum with `all_weights` is the Liouvillian."""
    drift = jnp.stack(_drift_parts(model))
    count, size, _ = drift.shape

    def sandwich(left: Array, right: Array) -> Array:
        return left[:, :, None, :, None] * right.conj()[:, None, :, None, :]

    identity = jnp.eye(size, dtype=drift.dtype)[None]
    silent = [jnp.zeros_like(drift[0])] * (count - len(model.jumps))
    jumps = jnp.stack(silent + [jump.operator for jump in model.jumps])
    total = sandwich(drift, identity) + sandwich(identity, drift) + sandwich(jumps, jumps)
    return total.reshape(count, size * size, size * size)


class _Discs(NamedTuple):
    """Gershgorin's discs of each part of the Hamiltonian, and how fast each jump damps."""

    centres: Float[Array, "weights D"]
    radii: Float[Array, "weights D"]
    damping: Float[Array, " weights"]

    def extent(self, weights: Float[Array, " weights"]) -> Extent:
        centres, radii = weights @ self.centres, jnp.abs(weights) @ self.radii
        spread = (centres + radii).max() - (centres - radii).min()
        return Extent(jnp.abs(weights) @ self.damping, spread)

    def rate(self, weights: Float[Array, " weights"]) -> Float[Array, ""]:
        """The damping and the spread of the energies lie at right angles."""
        return jnp.hypot(*self.extent(weights))


def _discs(model: Model) -> _Discs:
    drift = jnp.stack(_drift_parts(model))
    centres = jnp.diagonal(drift, axis1=1, axis2=2)
    radii = jnp.abs(drift).sum(axis=2) - jnp.abs(centres)
    first = len(drift) - len(model.jumps)
    # A Hermitian jump damps at up to 2 ‖L‖², and a lowering one at ‖L‖² or somewhat more.
    factors = [0.0] * first + [
        3 + jnp.abs((op * op.T).sum()) / ((jnp.abs(op) ** 2).sum() + jnp.finfo(op.dtype).tiny)
        for op in (jump.operator for jump in model.jumps)
    ]
    damping = jnp.array(factors, radii.dtype) * (radii - centres.real).max(axis=1)
    return jax.lax.stop_gradient(_Discs(centres.imag, radii.at[first:].set(0), damping))


def fastest_rate(model: Model, times: Float[Array, " k"]) -> Float[Array, ""]:
    """The largest `Generator.rate` at these times."""
    discs = _discs(model)
    return jax.vmap(lambda t: discs.rate(all_weights(model, t)))(times).max()


class Generator(PreparedField):
    """A linear field for `integrate`, acting on rows of real forms."""

    model: Model
    discs: _Discs

    def rate(self, t: Float[Array, ""]) -> Float[Array, ""]:
        """About the most that the modulus of an eigenvalue can be."""
        return self.discs.rate(jax.lax.stop_gradient(all_weights(self.model, t)))

    def stops(self, start: Float[Array, ""], end: Float[Array, ""]) -> NextStop:
        rules = [c.stops(start, end) for c in coefficients_of(self.model).values()]

        def next_stop(t: Array) -> Array:
            # Unlike `min`, this keeps the derivative of one stop whole where two coincide.
            first = jnp.full_like(t, jnp.inf)
            for rule in rules:
                stop = rule(t)
                first = jnp.where(stop < first, stop, first)
            return first

        return next_stop


class MatrixGenerator(Generator):
    """For small spaces, where one matrix product beats several smaller ones."""

    matrices: Float[Array, "weights DD DD"]
    reused: bool = eqx.field(static=True)

    def __init__(self, model: Model, reused: bool = False) -> None:
        self.model, self.discs, self.reused = model, _discs(model), reused
        self.matrices = to_joint_superoperator(superoperator_parts(model)).swapaxes(1, 2)

    def writes_out(self, differentiated: bool) -> bool:
        return differentiated or self.reused

    def matrix(self, t: Float[Array, ""]) -> Float[Array, "DD DD"]:
        """The matrix that multiplies rows from the right."""
        return jnp.tensordot(all_weights(self.model, t), self.matrices, 1)

    def prepare(self, t: Float[Array, ""]) -> Float[Array, "DD DD"]:
        return self.matrix(t)

    def act(self, prepared: Array, rows: Float[Array, "c DD"]) -> Float[Array, "c DD"]:
        return rows @ prepared


class OperatorGenerator(Generator):
    """For large spaces: no superoperator is formed."""

    packed: tuple[tuple[Array, Array], ...]
    structure: Structure = eqx.field(static=True)

    def __init__(self, model: Model, structure: Structure) -> None:
        self.model, self.discs, self.structure = model, _discs(model), structure
        groups = map(jnp.stack, _groups(model))
        self.packed = tuple(
            (real.pack(group.real), imag.pack(group.imag))
            for group, (real, imag) in zip(groups, structure, strict=True)
        )

    def prepare(self, t: Float[Array, ""]) -> tuple[Array, Array, Array]:
        """The real and imaginary parts of the drift, and the rates of the jumps."""
        weights = all_weights(self.model, t)
        real, imag = (jnp.tensordot(weights, packed, 1) for packed in self.packed[0])
        return real, imag, weights[len(weights) - len(self.model.jumps) :]

    def act(self, prepared: tuple[Array, ...], rows: Float[Array, "c DD"]) -> Float[Array, "c DD"]:
        return _lindbladian(self.structure, [prepared[:2], *self._jumps()], prepared[2], rows)

    def pull(self, prepared: tuple[Array, ...], rows: Float[Array, "c DD"]) -> Float[Array, "c DD"]:
        # The same with each operator's adjoint, which is four times faster than JAX's transpose.
        parts = zip(self.structure, [prepared[:2], *self._jumps()], strict=True)
        adjoints = [(real.transposed(a), imag.transposed(-b)) for (real, imag), (a, b) in parts]
        structure = tuple((real[0], imag[0]) for real, imag in adjoints)
        return _lindbladian(structure, [(a[1], b[1]) for a, b in adjoints], prepared[2], rows)

    def _jumps(self) -> list[tuple[Array, ...]]:
        return [(real[0], imag[0]) for real, imag in self.packed[1:]]


def _lindbladian(
    structure: Structure,
    operators: list[tuple[Array, ...]],
    rates: Float[Array, " jumps"],
    rows: Float[Array, "c DD"],
) -> Float[Array, "c DD"]:
    """`Aρ + ρA† + Σ rate LρL†`, for the real and imaginary parts of A and then of each L."""
    size = math.isqrt(rows.shape[-1])
    state = rows.reshape(-1, size, size)
    # On real forms, a superoperator S acts as Re S on the matrix plus Im S on its transpose.
    (real, imag), (a, b), mirror = structure[0], operators[0], state.swapaxes(1, 2)
    total = real.multiply(a, state, 1) + real.multiply(a, state, 2)
    total += imag.multiply(b, mirror, 1) - imag.multiply(b, mirror, 2)
    for rate, (real, imag), (a, b) in zip(rates, structure[1:], operators[1:], strict=True):
        by_real, by_imag = real.multiply(rate * a, state, 1), imag.multiply(rate * b, state, 1)
        if not real.is_zero:
            total += real.multiply(a, by_real, 2)
        if not imag.is_zero:
            total += imag.multiply(b, by_imag, 2)
        if not (real.is_zero or imag.is_zero):
            total += (imag.multiply(b, by_real, 2) - real.multiply(a, by_imag, 2)).swapaxes(1, 2)
    return total.reshape(rows.shape)


def build_generator(model: Model, structure: Structure | None, reused: bool = False) -> Generator:
    """The generator for a `structure`, or the matrix for None."""
    return (
        MatrixGenerator(model, reused) if structure is None else OperatorGenerator(model, structure)
    )
