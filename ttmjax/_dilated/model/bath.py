"""A bosonic bath, and the forms in which users bring one."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Complex, Float

from ..._core.checks.arguments import as_array, as_count
from ..._core.checks.tracing import is_concrete
from ..._core.errors import TTMError
from ..._core.peers import is_from_qutip
from ..._core.precision import require_precision
from ..._core.types import AnyArray, ArrayLike, OperatorLike, RealLike
from ..drives.functions import TracedFunction
from ..spectral.checks import as_coupling, as_nonnegative, require_nonnegative
from ..spectral.densities import Density, DrudeLorentz, Function, Ohmic, Table, Underdamped, sample
from ..spectral.exponents import Exponents, from_complex, group_rates
from ..spectral.tabulation import tabulate

# J as a function, samples `(frequencies, values)`, or a QuTiP environment.
DensityLike: TypeAlias = Callable[..., RealLike] | Sequence[ArrayLike] | object


class Explicit(eqx.Module):
    """A correlation function that needs no fit, and the mode that each given rate became."""

    exponents: Exponents
    modes: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, amplitudes: ArrayLike, rates: ArrayLike) -> None:
        a, nu = as_array(amplitudes, "amplitudes", complex), as_array(rates, "rates")
        if a.shape != nu.shape or a.ndim > 1 or a.size == 0:
            raise TTMError(
                f"`amplitudes` and `rates` must be lists of one length, but have shapes {a.shape} "
                f"and {nu.shape}."
            )
        a, nu = a.reshape(-1), nu.reshape(-1) * 1.0
        if not is_concrete(nu):
            self.modes, pairs = tuple(range(len(nu))), len(nu) * (nu.dtype.kind == "c")
        elif (nu.real < 0).any():
            raise TTMError(
                f"`rates` holds {nu[nu.real.argmin()]:.4g}, for which C(t) = Σ a exp(-νt) grows. "
                "A rate's real part cannot be negative."
            )
        else:
            self.modes, pairs = group_rates(np.asarray(nu))
        self.exponents = from_complex(a, nu, self.modes, pairs)


def _as_density(value: DensityLike) -> Density:
    # A subclass with a `__call__` of its own is read as any other function.
    if isinstance(value, Density) and type(value).__call__ is Density.__call__:
        return value
    if not callable(value):
        samples: Any = value
        if isinstance(value, list | tuple):
            if any(map(callable, value)):
                raise TTMError(
                    "`density` is a list of densities. Add them, with `+` or in one function, or "
                    "give each its own Bath."
                )
            if len(value) > 2 and all(np.shape(row) == (2,) for row in value):
                samples = list(zip(*value, strict=True))
        elif getattr(value, "shape", ())[1:] == (2,):
            samples = (samples.to_numpy() if hasattr(samples, "to_numpy") else samples).T
        if not hasattr(samples, "__len__") or isinstance(samples, str) or len(samples) != 2:
            raise TTMError(
                "`density` must be a function J(ω), a pair (frequencies, values), one of "
                f"ttmjax.densities or a bosonic QuTiP environment, but got {value!r:.60}."
            )
        return Table(*samples)
    try:
        function = TracedFunction(value)
    except (TypeError, AttributeError, IndexError, ValueError):
        return _tabulated(value)
    returned = jax.eval_shape(lambda frequency: function.traced(frequency), np.ones(()))
    if returned.shape != () or returned.dtype.kind == "c":
        raise TTMError("`density` must return one real number for each frequency.")
    density = Function(function)
    if is_concrete(density):
        frequencies = np.geomspace(1e-20, 1e20, 4096)
        require_nonnegative(frequencies, sample(density, frequencies))
    return density


def _tabulated(function: Callable) -> Table:
    try:
        with jax.core.eval_context():
            return tabulate(function)
    except jax.errors.JAXTypeError as error:
        raise TTMError(
            "`density` depends on a traced value, but JAX cannot trace it. Write it with "
            "jax.numpy in place of numpy or math, and jnp.where in place of `if`."
        ) from error
    except TypeError as error:
        raise TTMError(
            f"`density` must be a function of ω alone, but calling it gave: {error}. Bind other "
            "arguments with a lambda or functools.partial."
        ) from error
    except TTMError:
        raise
    except ValueError as error:
        raise TTMError(
            "`density` must have a value at every positive frequency. Return 0 where there is no "
            f"coupling, or give samples as (frequencies, values). Calling it gave: {error}"
        ) from error


def _formula_of(environment: Any) -> str:
    """QuTiP's class whose J this environment has, or "" if a user has replaced it."""
    method = environment.spectral_density
    is_qutips = (
        getattr(method, "__self__", None) is environment and method.__module__[:6] == "qutip."
    )
    return method.__qualname__.partition(".")[0] if is_qutips else ""


def _from_exponents(terms: Sequence[Any]) -> Explicit:
    return Explicit([term.coefficient for term in terms], [term.exponent for term in terms])


def _from_qutip(environment: Any) -> Density | Explicit:
    terms = getattr(environment, "exponents", None)
    if terms is not None and not any(term.fermionic for term in terms):
        return _from_exponents(terms)
    if "BosonicEnvironment" not in {kind.__name__ for kind in type(environment).__mro__}:
        raise TTMError(
            f"{type(environment).__name__} is not a bosonic environment, the only kind that a "
            "Bath can be."
        )
    formula = _formula_of(environment)
    if formula == "DrudeLorentzEnvironment":
        return DrudeLorentz(environment.lam, environment.gamma)
    if formula == "OhmicEnvironment":
        return Ohmic(environment.alpha, environment.wc, environment.s)
    if formula == "UnderDampedEnvironment":
        return Underdamped(environment.lam, environment.gamma, environment.w0)
    if formula == "_BosonicEnvironment_fromCF":
        raise TTMError(
            "This environment is given by its correlation function, from which QuTiP gets J only "
            'roughly. Pass `environment.approximate("cf", tlist)[0]`, or its spectral density.'
        )
    if formula == "_BosonicEnvironment_fromPS" and environment.T is None:
        raise TTMError("A power spectrum gives J only with its temperature. Give it `T=` in QuTiP.")
    # QuTiP's spline through samples may be negative between them, and below the first.
    spline = getattr(environment, "_sd", None) or getattr(environment, "_ps", None)
    if formula and hasattr(spline, "x"):
        knots = np.asarray(spline.x)  # type: ignore[union-attr]
        return Table(knots, environment.spectral_density(knots))
    # QuTiP takes the density for zero beyond wMax.
    edge = getattr(environment, "wMax", None) or np.inf
    return _tabulated(lambda w: np.where(w <= edge, environment.spectral_density(w), 0))


class Bath(eqx.Module):
    """A bosonic bath in equilibrium, coupled as `V ⊗ B` with no counter-term.

    Its correlation function is `C(t) = (1/π) ∫ J(ω) [coth(ω/2T) cos ωt - i sin ωt] dω`.

    Args:
        coupling: the Hermitian V, on the system or on system ⊗ environment.
        density: J(ω), as a function, a pair `(frequencies, values)`, one of `ttmjax.densities`,
            or a bosonic QuTiP environment. A function is read once, when the bath is built. If
            JAX cannot trace it, it is tabulated and has no derivative.
        temperature: T as an energy, which may be zero. A QuTiP environment has its own.
        terms: how many terms are to fit C(t); by default as many as `tol` needs.

    >>> tj.Bath(np.diag([1, -1]), tj.densities.DrudeLorentz(0.1, 0.5), temperature=0.5)
    Bath(levels=2, density=DrudeLorentz, temperature=0.5)
    """

    coupling: Complex[AnyArray, "d d"]
    density: Density | Explicit
    temperature: Float[AnyArray, ""] | None
    terms: int | None = eqx.field(static=True)

    def __init__(
        self,
        coupling: OperatorLike,
        density: DensityLike,
        temperature: RealLike | None = None,
        *,
        terms: int | None = None,
    ) -> None:
        require_precision(np.complex128)
        self.terms = None if terms is None else as_count(terms, "terms", 1)
        if is_from_qutip(density):
            own = getattr(density, "T", None)
            if own is not None and temperature is not None:
                raise TTMError(
                    f"The environment has its own temperature, {own}. Leave `temperature` out."
                )
            if temperature is None and not hasattr(density, "exponents"):
                temperature = own
            density = _from_qutip(density)
        self.coupling = as_coupling(coupling)
        self.density = density if isinstance(density, Explicit) else _as_density(density)
        if isinstance(self.density, Explicit):
            if temperature is not None or terms is not None:
                raise TTMError("Exponents fix C(t), so leave `temperature` and `terms` out.")
            self.temperature = None
        elif temperature is None:
            raise TTMError("A spectral density needs a `temperature`, which may be 0.")
        else:
            self.temperature = as_nonnegative(temperature, "temperature")

    @classmethod
    def from_exponents(
        cls, coupling: OperatorLike, amplitudes: ArrayLike, rates: ArrayLike
    ) -> "Bath":
        """The bath with `C(t) = Σ_k amplitudes[k] exp(-rates[k] t)`, both complex, for t ≥ 0.

        >>> tj.Bath.from_exponents(np.diag([1, -1]), [0.04], [0.5 + 2j])
        Bath(levels=2, exponents=1)
        """
        return cls(coupling, Explicit(amplitudes, rates))

    def __repr__(self) -> str:
        levels = f"levels={self.coupling.shape[-1]}"
        if isinstance(self.density, Explicit):
            return f"Bath({levels}, exponents={len(self.density.modes)})"
        kind = type(self.density).__name__
        return f"Bath({levels}, density={kind}, temperature={self.temperature})"


def _is_qutip_pair(value: Any) -> bool:
    """`(environment, coupling)`, perhaps with a number of levels, which `tol` decides here."""
    return (
        isinstance(value, list | tuple)
        and len(value) in (2, 3)
        and (is_from_qutip(value[0]) and len(getattr(value[1], "shape", ())) == 2)
    )


def _by_coupling(terms: Sequence[Any]) -> list[Bath]:
    """Each exponent of a bath of QuTiP's hierarchy has a coupling of its own."""
    couplings = [t.Q for k, t in enumerate(terms) if all(t.Q != other.Q for other in terms[:k])]
    return [Bath(Q, _from_exponents([t for t in terms if t.Q == Q])) for Q in couplings]


def _as_baths(value: Any, name: str) -> list[Bath]:
    if isinstance(value, Bath):
        return [value]
    if _is_qutip_pair(value):
        return [Bath(value[1], value[0])]
    terms = getattr(value, "exponents", None)
    if is_from_qutip(value) and terms and hasattr(terms[0], "Q"):
        return [Bath(terms[0].Q, value)] if any(t.fermionic for t in terms) else _by_coupling(terms)
    raise TTMError(
        f"`{name}` must be a Bath, but got {type(value).__name__}. Build one with "
        "ttmjax.Bath(coupling, density, temperature), or give QuTiP's (environment, coupling)."
    )


# One bath or several, where QuTiP's `(environment, coupling)` and its baths count too.
BathsLike: TypeAlias = Bath | Sequence[object] | None


def as_baths(value: BathsLike) -> tuple[Bath, ...]:
    """One bath or several, which may be in the forms that QuTiP's `HEOMSolver` takes."""
    if value is None:
        return ()
    if not isinstance(value, list | tuple) or _is_qutip_pair(value):
        return tuple(_as_baths(value, "baths"))
    return tuple(bath for k, item in enumerate(value) for bath in _as_baths(item, f"baths[{k}]"))


def require_suited(
    baths: tuple[Bath, ...], dims: tuple[int, int], depth: int | None, precision: str
) -> None:
    """Refuse baths that do not suit the rest of a model."""
    d, e = dims
    for k, bath in enumerate(baths):
        if bath.coupling.shape not in ((d, d), (d * e, d * e)):
            joint = f", or on system ⊗ environment, ({d * e}, {d * e})" * (e > 1)
            raise TTMError(
                f"The coupling of `baths[{k}]` has shape {bath.coupling.shape}, but must act on "
                f"the system, ({d}, {d}){joint}."
            )
    if depth is not None and not baths:
        raise TTMError("`depth` is that of the baths' hierarchy, but there are no `baths`.")
    if baths and precision != "double":
        raise TTMError('Baths need precision="double": C(t) cannot be fitted in single precision.')
