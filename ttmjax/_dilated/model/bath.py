"""Bosonic baths and fermionic leads, and the forms in which users bring them."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeAlias, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Complex, Float

from ..._core.checks.arguments import as_array, as_count, as_real
from ..._core.checks.tracing import is_concrete
from ..._core.errors import TTMError
from ..._core.peers import is_from_qutip
from ..._core.precision import require_precision
from ..._core.types import AnyArray, ArrayLike, OperatorLike, RealLike
from ..drives.coefficients import Coefficient, Constant
from ..drives.functions import TracedFunction
from ..drives.host_functions import HostFunction
from ..drives.parsing import as_coefficient
from ..spectral.bands import Band, Moved, Poles, mirrored
from ..spectral.checks import as_coupling, as_nonnegative, require_nonnegative
from ..spectral.densities import (
    Density,
    DrudeLorentz,
    Function,
    Lorentzian,
    Ohmic,
    Table,
    Underdamped,
    sample,
)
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


def _as_samples(value: Any) -> Sequence[ArrayLike]:
    samples = value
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
            f"ttmjax.densities or a QuTiP environment, but got {value!r:.60}."
        )
    return samples


def _is_ours(value: object) -> bool:
    """A user's subclass with a `__call__` of its own is read as any other function."""
    return isinstance(value, Density) and type(value).__call__ in (
        Density.__call__,
        Lorentzian.__call__,
    )


def _as_density(value: DensityLike) -> Density:
    if _is_ours(value):
        return cast(Density, value)
    if not callable(value):
        return Table(*_as_samples(value))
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
            "Bath can be. For a fermionic one, use ttmjax.Lead."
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


def _as_band(value: DensityLike) -> Band:
    if isinstance(value, Band):
        return value
    if isinstance(value, Density) and _is_ours(value):
        return Band(value, mirrored(value))
    if callable(value):
        return Band(_as_density(value), _as_density(lambda frequency: value(-frequency)))
    if isinstance(value, int | float):
        raise TTMError(
            "`density` is a number, but a band without end shifts the energies without limit. For "
            "a wide one, use densities.Lorentzian, 10 to 100 times as wide as the other energies."
        )
    frequencies, values = _as_samples(value)
    knots = as_real(frequencies, "frequencies", 1)
    origin = knots.min() - 1e-9 * (knots.max() - knots.min())
    table = Table(knots - origin, values)
    return Band(Moved(table, origin, 1), Moved(table, origin, -1))


def _paired_poles(exponents: Sequence[Any]) -> Poles:
    """QuTiP's fermionic exponents, of which a "+" and a "-" with conjugate rates share a pole."""
    poles: dict[complex, list[complex]] = {}
    for term in exponents:
        plus = term.type.name == "+"
        rate, amplitude = (np.conj(x) if plus else x for x in (term.vk + 0j, term.ck + 0j))
        shared = next((k for k in poles if abs(k - rate) <= 1e-12 * abs(rate)), rate)
        poles.setdefault(shared, [0j, 0j])[plus] += amplitude
    kept = {rate: pair for rate, pair in poles.items() if any(pair)} or poles
    return Poles(np.array(list(kept)), np.array(list(kept.values())).T)


def _split_coupling(value: Any) -> tuple[OperatorLike, Coefficient | None]:
    """The operator and any modulation, of `V` or `(V, g)`."""
    is_pair = isinstance(value, list | tuple) and len(value) == 2
    is_matrix = lambda item: len(getattr(item, "shape", None) or np.shape(item)) == 2
    if not is_pair or not is_matrix(value[0]) or is_matrix(value[1]):
        return value, None
    modulation = as_coefficient(value[1], "coupling", None)
    # A function that JAX cannot trace is checked with H, once its values are known.
    if modulation.is_complex and not isinstance(modulation, HostFunction):
        raise TTMError(
            "The modulation g of `coupling` must be real. Move a phase that turns into H, by a "
            "rotating frame."
        )
    if isinstance(modulation, Constant):
        return as_array(value[0], "coupling") * modulation.value, None
    return value[0], modulation


class Bath(eqx.Module):
    """A bosonic bath in equilibrium, coupled as `V ⊗ B` with no counter-term.

    Its correlation function is `C(t) = (1/π) ∫ J(ω) [coth(ω/2T) cos ωt - i sin ωt] dω`.

    Args:
        coupling: the Hermitian V, on the system or on system ⊗ environment, or `(V, g)` for
            `g(t) V`, where the real `g` is any coefficient that a Hamiltonian takes.
        density: J(ω), as a function, a pair `(frequencies, values)`, one of `ttmjax.densities`,
            or a bosonic QuTiP environment. A function is read once, when the bath is built. If
            JAX cannot trace it, it is tabulated and has no derivative.
        temperature: T as an energy, which may be zero. A QuTiP environment has its own.
        terms: how many terms are to fit C(t); by default as many as `tol` needs.
        rotating: couple as `L† B + L B†`, where `coupling` is any operator L. B is the sum of
            `g b` over the modes, and `J = π Σ g² δ(ω - ω_k)` in both cases.

    >>> tj.Bath(np.diag([1, -1]), tj.densities.DrudeLorentz(0.1, 0.5), temperature=0.5)
    Bath(levels=2, density=DrudeLorentz, temperature=0.5)
    """

    coupling: Complex[AnyArray, "d d"]
    density: Density | Explicit | Band | Poles
    temperature: Float[AnyArray, ""] | None
    terms: int | None = eqx.field(static=True)
    rotating: bool = eqx.field(static=True)
    modulation: Coefficient | None
    fermionic: ClassVar[bool] = False

    def __init__(
        self,
        coupling: OperatorLike,
        density: DensityLike,
        temperature: RealLike | None = None,
        *,
        terms: int | None = None,
        rotating: bool = False,
    ) -> None:
        if is_from_qutip(density):
            own = getattr(density, "T", None)
            if own is not None and temperature is not None:
                raise TTMError(
                    f"The environment has its own temperature, {own}. Leave `temperature` out."
                )
            if temperature is None and not hasattr(density, "exponents"):
                temperature = own
            density = _from_qutip(density)
        if rotating and isinstance(density, Explicit):
            raise TTMError(
                "The exponents of C(t) do not tell emission from absorption, as rotating=True "
                "must. Give the spectral density and a temperature."
            )
        known = density if isinstance(density, Explicit | Poles) else _as_density(density)
        self._set(coupling, known, temperature, terms, bool(rotating))

    def _set(
        self,
        coupling: OperatorLike,
        density: Density | Explicit | Band | Poles,
        temperature: RealLike | None,
        terms: int | None,
        rotating: bool,
    ) -> None:
        require_precision(np.complex128)
        self.terms = None if terms is None else as_count(terms, "terms", 1)
        operator, self.modulation = _split_coupling(coupling)
        self.coupling = as_coupling(operator, hermitian=not rotating)
        self.density, self.rotating = density, rotating
        if isinstance(density, Explicit | Poles):
            if temperature is not None or terms is not None:
                raise TTMError("Exponents fix C(t), so leave `temperature` and `terms` out.")
            self.temperature = None
        elif temperature is None:
            raise TTMError("A spectral density needs a `temperature`, which may be 0.")
        else:
            self.temperature = as_nonnegative(temperature, "temperature")

    @classmethod
    def from_exponents(
        cls,
        coupling: OperatorLike,
        amplitudes: ArrayLike,
        rates: ArrayLike,
        *,
        rotating: bool = False,
    ) -> "Bath":
        """The bath with `C(t) = Σ_k amplitudes[k] exp(-rates[k] t)`, both complex, for t ≥ 0.

        With `rotating`, C is `⟨B(t) B†⟩` of a bath at zero temperature.

        >>> tj.Bath.from_exponents(np.diag([1, -1]), [0.04], [0.5 + 2j])
        Bath(levels=2, exponents=1)
        """
        explicit = Explicit(amplitudes, rates)
        if not rotating:
            return Bath(coupling, explicit)
        emission = np.array([[1], [0]]) * as_array(amplitudes, "amplitudes", complex).reshape(1, -1)
        poles = Poles(as_array(rates, "rates", complex).reshape(-1), emission)
        return Bath(coupling, poles, rotating=True)

    @property
    def is_plain(self) -> bool:
        """Whether it couples as `V ⊗ B`, with a constant V."""
        return not self.rotating and self.modulation is None

    @property
    def edge(self) -> Float[AnyArray, ""]:
        """The chemical potential, which is 0 for bosons."""
        return np.zeros(())

    def __repr__(self) -> str:
        density = self.density.above if isinstance(self.density, Band) else self.density
        if isinstance(density, Explicit | Poles):
            count = len(density.modes if isinstance(density, Explicit) else density.rates)
            fields = [f"exponents={count}"]
        else:
            fields = [f"density={type(density).__name__}", f"temperature={self.temperature}"]
        fields += [f"potential={self.edge}"] * self.fermionic
        fields += ["rotating=True"] * (self.rotating and not self.fermionic)
        fields += ["modulated"] * (self.modulation is not None)
        return f"{type(self).__name__}(levels={self.coupling.shape[-1]}, {', '.join(fields)})"


class Lead(Bath):
    """A reservoir of fermions in equilibrium, coupled as `d† c + c† d`. It goes in `baths=`.

    Args:
        coupling: the annihilation operator d, with its Jordan-Wigner string, in a basis whose
            levels each hold an even or an odd number of fermions; or `(d, g)` for `g(t) d`.
        density: `Γ(ω) = 2π Σ g² δ(ω - ω_k)`, at negative ω too, in any form that a `Bath` takes,
            or a fermionic QuTiP environment. It must fall off at high frequencies.
        temperature: T as an energy, which may be zero. A QuTiP environment has its own.
        potential: the chemical potential μ, by default 0. A QuTiP environment has its own.
        terms: how many poles are to fit the correlation functions; by default what `tol` needs.
        parity: `(-1)^N` as a diagonal matrix, for a model that does not determine it.

    >>> tj.Lead([[0, 1], [0, 0]], tj.densities.Lorentzian(0.1, 5.0, 0.0), 0.2, 1.0)
    Lead(levels=2, density=Lorentzian, temperature=0.2, potential=1.0)
    """

    potential: Float[AnyArray, ""]
    parity: tuple[int, ...] | None = eqx.field(static=True)
    fermionic: ClassVar[bool] = True

    def __init__(
        self,
        coupling: OperatorLike,
        density: DensityLike,
        temperature: RealLike | None = None,
        potential: RealLike | None = None,
        *,
        terms: int | None = None,
        parity: OperatorLike | None = None,
    ) -> None:
        known: Any = density
        if is_from_qutip(density):
            known, temperature, potential = _lead_from_qutip(density, temperature, potential)
        band = known if isinstance(known, Poles) else _as_band(known)
        self._set(coupling, band, temperature, terms, rotating=True)
        # QuTiP's older baths forget μ, at which all the poles of their Fermi function lie.
        if potential is None and isinstance(band, Poles) and len(set(band.rates[1:].imag)) == 1:
            potential = band.rates[1].imag
        self.potential = as_real(0.0 if potential is None else potential, "potential")
        self.parity = None if parity is None else _as_parity(parity, self.coupling.shape)

    @property
    def edge(self) -> Float[AnyArray, ""]:
        return self.potential


def _is_fermionic(value: object) -> bool:
    return any(kind.__name__ == "FermionicEnvironment" for kind in type(value).__mro__)


def _lead_from_qutip(
    environment: Any, temperature: RealLike | None, potential: RealLike | None
) -> tuple[Any, RealLike | None, RealLike | None]:
    if not _is_fermionic(environment):
        raise TTMError(
            f"{type(environment).__name__} is not a fermionic environment, the only kind that a "
            "Lead can be. For a bosonic one, use ttmjax.Bath."
        )
    given = {"temperature": (environment.T, temperature), "potential": (environment.mu, potential)}
    for name, (own, other) in given.items():
        if own is not None and other is not None:
            raise TTMError(f"The environment has its own {name}, {own}. Leave `{name}` out.")
    potential = environment.mu if potential is None else potential
    if hasattr(environment, "exponents"):
        return _paired_poles(environment.exponents), temperature, potential
    temperature = environment.T if temperature is None else temperature
    if _formula_of(environment) == "LorentzianEnvironment":
        return (
            Lorentzian(environment.gamma, environment.W, environment.omega0),
            temperature,
            potential,
        )
    return environment.spectral_density, temperature, potential


def _as_parity(value: OperatorLike, shape: tuple[int, ...]) -> tuple[int, ...]:
    matrix = as_array(value, "parity")
    if matrix.shape == shape and is_concrete(matrix):
        signs = np.where(np.diagonal(matrix).real < 0, -1, 1)
        if np.allclose(matrix, np.diag(signs)):
            return tuple(signs.tolist())
    raise TTMError(
        f"`parity` must be a fixed diagonal matrix of shape {shape}, with 1 for each level that "
        "holds an even number of fermions and -1 for the others."
    )


def _is_qutip_pair(value: Any) -> bool:
    """`(environment, coupling)`, perhaps with a number of levels, which `tol` decides here."""
    return (
        isinstance(value, list | tuple)
        and len(value) in (2, 3)
        and (is_from_qutip(value[0]) and len(getattr(value[1], "shape", ())) == 2)
    )


def _by_coupling(terms: Sequence[Any], potential: float | None) -> list[Bath]:
    """Each exponent of a bath of QuTiP's hierarchy has a coupling of its own."""
    couplings = [t.Q for k, t in enumerate(terms) if all(t.Q != other.Q for other in terms[:k])]
    baths: list[Bath] = []
    for Q in couplings:
        bosons, fermions = (
            [t for t in terms if t.Q == Q and t.fermionic == kind] for kind in (0, 1)
        )
        baths += [Bath(Q, _from_exponents(bosons))] if bosons else []
        baths += [Lead(Q, _paired_poles(fermions), potential=potential)] if fermions else []
    return baths


def _as_baths(value: Any, name: str) -> list[Bath]:
    if isinstance(value, Bath):
        return [value]
    if _is_qutip_pair(value):
        return [(Lead if _is_fermionic(value[0]) else Bath)(value[1], value[0])]
    terms = getattr(value, "exponents", None)
    if is_from_qutip(value) and terms and hasattr(terms[0], "Q"):
        return _by_coupling(terms, getattr(value, "mu", None))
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
