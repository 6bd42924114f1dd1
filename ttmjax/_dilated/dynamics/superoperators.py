"""The joint Liouvillian and propagator as matrices."""

import jax.numpy as jnp
from jaxtyping import Array, Complex

from ..._core.basis import swap_stacking
from ..._core.checks.arguments import as_real
from ..._core.checks.capacity import require_memory
from ..._core.checks.tracing import is_concrete
from ..._core.errors import TTMError
from ..._core.precision import compiled
from ..._core.status import first_fault, poisoned, raise_on_fault
from ..._core.types import RealLike
from ..evolution.integrator import accuracy_status
from ..lindblad.generators import build_generator, superoperator_parts
from ..lindblad.processes import propagators_between
from ..lindblad.real_forms import from_joint_superoperator
from ..lindblad.scheme import Scheme, choose_scheme
from ..model.checks import checked_between
from ..model.model import Model, all_weights, refuse_baths, require_model

_NO_MATRIX = "Baths have no joint state of finite size; use ttmjax.dynamical_maps."


@compiled
def _liouvillian(model: Model, t: Array, status: Array) -> Array:
    weights = all_weights(model, t).astype(model.dtype)
    return poisoned(swap_stacking(jnp.tensordot(weights, superoperator_parts(model), 1)), status)


def liouvillian(model: Model, t: RealLike = 0.0) -> Complex[Array, "DD DD"]:
    """The column-stacked generator of the joint evolution at time `t`, as `((de)², (de)²)`.

    >>> tj.liouvillian(tj.models.two_qubits()[0], 0.3).shape
    (16, 16)
    """
    require_model(model)
    refuse_baths(model, "liouvillian", _NO_MATRIX)
    t = as_real(t, "t")
    copies = 2 + 2 * len(model.terms) + len(model.jumps)
    require_memory(
        copies * (model.dims[0] * model.dims[1]) ** 4 * model.dtype.itemsize,
        f"The Liouvillian for dims={model.dims}",
        "ttmjax.solve and ttmjax.dynamical_maps work without it.",
    )
    model, status = checked_between(model, t, t, None)
    return _liouvillian(model, t, status)


@compiled
def _propagator(
    model: Model, scheme: Scheme, s: Array, t: Array, status: Array
) -> tuple[Array, Array]:
    times = jnp.stack([s, t])
    real = propagators_between(build_generator(model, scheme.structure), times, scheme.accuracy)
    matrix = from_joint_superoperator(real[0].T)
    return poisoned(matrix, status), first_fault(status, accuracy_status(matrix))


def propagator(
    model: Model, t: RealLike, s: RealLike = 0.0, *, accuracy: float | None = None
) -> Complex[Array, "DD DD"]:
    """The column-stacked, time-ordered joint propagator from time `s` to the later time `t`.

    `accuracy` is 1e-9 by default. Missing it raises, or under tracing gives NaN.

    >>> model, rho0 = tj.models.two_qubits()
    >>> whole, half = tj.propagator(model, 1.0), tj.propagator(model, 0.5)
    >>> bool(abs(tj.propagator(model, 1.0, 0.5) @ half - whole).max() < 1e-9)
    True
    """
    require_model(model)
    refuse_baths(model, "propagator", _NO_MATRIX)
    t, s = as_real(t, "t"), as_real(s, "s")
    if is_concrete(t, s) and t < s:
        raise TTMError(f"`t` is {t}, before `s` = {s}. The later time comes first.")
    model, status = checked_between(model, s, t, accuracy)
    matrix, status = _propagator(model, choose_scheme(model, 1, 1, "dense", accuracy), s, t, status)
    raise_on_fault(status)
    return matrix
