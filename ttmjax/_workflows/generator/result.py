"""The effective generator as users get it, and the reasons why there may be none."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..._core.basis import from_real
from ..._core.checks.arguments import as_real
from ..._core.checks.tracing import is_concrete
from ..._core.errors import TTMError, TTMRuntimeWarning, warn
from ..._core.plan import Plan
from ..._core.precision import compiled
from ..._core.status import Status, describe, first_fault, flag
from ..._core.types import AnyArray
from ..._dilated.model.model import Model
from ..._operational.generators.lindblad_form import lindblad_form
from ..._operational.generators.slow_part import SlowPart

# Decay rates whose ratio is above this are not separated.
_TIE = 0.95
# A message lists the modes of at least this weight.
_VISIBLE = 1e-4
# Printing shows this many jumps, and matrices of up to this many levels.
_SHOWN, _LEVELS_SHOWN = 8, 4


def _written(matrix: Complex[np.ndarray, "d d"], least: float = 0.0) -> str:
    """A matrix on one line, without what is below `least` or would not show in its digits."""
    if len(matrix) > _LEVELS_SHOWN:
        row, column = np.unravel_index(abs(matrix).argmax(), matrix.shape)
        return f"largest element {abs(matrix).max():.3g} at [{row}, {column}]"
    least = max(least, 5e-5 * abs(matrix).max())

    def number(value: complex) -> str:
        real, imag = (part * (abs(part) > least) + 0.0 for part in (value.real, value.imag))
        return (
            f"{real:.4g}{imag:+.4g}j"
            if real and imag
            else f"{imag:.4g}j"
            if imag
            else f"{real:.4g}"
        )

    return "[" + ", ".join(f"[{', '.join(map(number, row))}]" for row in matrix) + "]"


class EffectiveGenerator(eqx.Module):
    """The result of `effective_generator`: `ρ(t0 + t) = exp(L t) slip ρ(t0)` for `t ≥ delay`.

    `L ρ = -i[H, ρ] + Σ γ (J ρ J† - ½{J† J, ρ}) - ½{loss, ρ}`. Print it for a summary.

    Attributes:
        generator: the column-stacked `L`.
        hamiltonian: the traceless `H`, with the shifts that the environment causes.
        rates: the `γ`, largest first. They may be negative.
        jumps: the `J`, traceless and orthonormal.
        loss: zero, unless tensors lose trace.
        slip: the column-stacked map that stands for what happens before the delay.
        delay: the time from which the formula holds.
        error: an estimate of its largest trace-norm error from then on, for any initial state.
        status: a `Status` code.
        plan: the sizes, with which a model's generator can be traced. None for tensors.
    """

    generator: Complex[Array, "n n"]
    hamiltonian: Complex[Array, "d d"]
    rates: Float[Array, " n-1"]
    jumps: Complex[Array, "n-1 d d"]
    loss: Complex[Array, "d d"]
    slip: Complex[Array, "n n"]
    delay: Float[Array, ""]
    error: Float[Array, ""]
    status: Int[Array, ""]
    plan: Plan | None = eqx.field(static=True, default=None)

    def _negligible(self) -> float:
        """A rate this small changes a state by about the error, while the largest one acts."""
        share = np.clip(np.nan_to_num(float(self.error)), 1e-6, 1e-3)
        return float(
            share * abs(np.asarray(self.rates)).max()
            + 1e-10 * abs(np.asarray(self.generator)).max()
        )

    def to_model(self, *, tol: float | None = None) -> Model:
        """The `Model` of the system alone. Start it from `slip ρ(t0)`. This cannot be traced.

        Rates below `-tol` are refused, and smaller ones dropped. By default `tol` is the largest
        rate times `error`, which counts as at least 1e-6 and at most 1e-3.
        """
        if not is_concrete(self, tol) or self.rates.ndim != 1:
            raise TTMError("`to_model` chooses its jumps, so call it outside jit, vmap and grad.")
        if self.status not in (Status.OK, Status.TOLERANCE_NOT_MET):
            raise TTMError(Status(int(self.status)).message)
        own, negligible = jax.device_get(self), self._negligible()
        tol = negligible if tol is None else float(as_real(tol, "tol"))
        if own.rates[-1] < -tol:
            raise TTMError(
                f"This generator has the negative rate {own.rates[-1]:.3g}, beside a largest of "
                f"{own.rates[0]:.3g}, so it is no Lindblad model. Use `generator` and `slip` as "
                "they are, or raise `tol` to drop such rates."
            )
        if abs(own.loss).max() > max(tol, negligible):
            raise TTMError("This generator loses trace, which a Model cannot. Use `generator`.")
        kept = own.rates > negligible
        jumps = own.rates[kept, None, None] ** 0.5 * own.jumps[kept]
        return Model(own.hamiltonian, list(jumps), dims=(len(own.hamiltonian), 1))

    def __repr__(self) -> str:
        if not is_concrete(self) or self.rates.ndim != 1 or not np.isfinite(self.rates).all():
            return f"EffectiveGenerator(d={self.jumps.shape[-1]}, status={describe(self.status)})"
        own, negligible = jax.device_get(self), self._negligible()
        largest = np.argsort(-abs(own.rates))[:_SHOWN]
        shown = sorted(largest[abs(own.rates[largest]) > negligible])
        rows = [("Hamiltonian", _written(own.hamiltonian, negligible))]
        rows += [(f"rate {own.rates[k]:.6g}", _written(own.jumps[k])) for k in shown]
        if len(others := np.delete(own.rates, shown)):
            rows.append(("other rates", f"{len(others)}, of at most {abs(others).max():.2g}"))
        rows += [("loss", _written(own.loss))] * bool(abs(own.loss).max() > negligible)
        slip = np.linalg.norm(own.slip - np.eye(len(own.slip)), 2)
        rows += [("slip", f"{slip:.2g} from the identity"), ("delay", f"{own.delay:.4g}")]
        rows += [("error", f"{own.error:.2g}"), ("status", describe(own.status))]
        return "\n".join(f"{name:<18}{value}" for name, value in rows)


@compiled
def concluded(
    part: SlowPart, step: AnyArray, error: AnyArray, tol: AnyArray, valid: AnyArray
) -> EffectiveGenerator:
    """The result for samples that lie `step` apart. `error` is what `part` does not know of."""
    exists, unsure = part.separated & part.unambiguous, error + part.doubt
    error = jax.lax.stop_gradient(unsure + part.remainder + part.mismatch)
    status = first_fault(
        valid,
        flag(~(unsure <= tol), Status.TOLERANCE_NOT_MET),
        flag(~exists, Status.NO_GENERATOR),
        flag(~(error <= tol), Status.TOLERANCE_NOT_MET),
    )
    generator = jnp.where(exists, part.exponent, 0) / step
    arrays = from_real(generator), *lindblad_form(generator), from_real(part.slip)
    fields: tuple = (
        *(array * jnp.where(exists, 1, np.nan) for array in arrays),
        jnp.where(exists, part.delay * step, jnp.inf),
        jnp.where(exists, error, jnp.inf),
        jnp.asarray(status),
    )
    return EffectiveGenerator(*fields)


def _slowest(part: SlowPart, step: float) -> str:
    """The decay rates of the modes that matter, slowest first."""
    exponents, outputs, inputs = jax.device_get(part.modes)
    weights = np.linalg.norm(outputs, axis=0) * np.linalg.norm(inputs, axis=1)
    rates = np.sort(abs(exponents.real[weights > _VISIBLE]))
    return ", ".join(f"{rate / step:.3g}" for rate in rates[: 2 * _SHOWN])


def explain(part: SlowPart, step: float, status: AnyArray, throw: bool) -> None:
    """Raise if there is no generator, and warn if it is one of several. Host."""
    if throw and status == Status.NO_GENERATOR and not part.separated:
        raise TTMError(
            "There is no effective generator: the slow modes are not separated from the others, "
            "so the memory lasts as long as the system's own motion. The slowest decay rates are "
            f"{_slowest(part, step)}. Move the environment's slow part into the system, or use "
            "Maps.time_local. Another tol helps if the rates differ a little, or the tail is weak."
        )
    if throw and status == Status.NO_GENERATOR:
        raise TTMError(
            "There is no effective generator: the logarithm is ambiguous, because a slow mode "
            "changes sign or vanishes within one period of the grid. Use a smaller dt, or under a "
            "drive a Grid with twice the period."
        )
    if status == Status.OK and part.rivalry > _TIE:
        warn(
            "Only some of the slow modes are separated from the environment's. The generator "
            "gives the states after its delay, but its faster rates are one choice of several. "
            f"The slowest decay rates are {_slowest(part, step)}.",
            TTMRuntimeWarning,
        )
