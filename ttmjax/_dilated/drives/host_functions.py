"""Functions of time that JAX cannot trace. They are sampled on the host, and have no derivative."""

import contextlib
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from ..._core.checks.arguments import unwrap
from ..._core.checks.tracing import is_concrete
from ..._core.errors import TTMError
from ..._core.grid import Grid
from ..introspection.closures import numbers_held
from ..introspection.host_crossings import zeros_of_curves, zeros_of_lines
from ..introspection.stand_in import readable_parts
from .coefficients import Coefficient

# Where a function is first called. Nothing is known yet of the run's times, or even their unit.
_FIRST_TIMES = np.append(0, 0.618 * 10.0 ** np.array([0, 1, -1, -3, -6, -9, -12]))


def no_derivative(name: str) -> TTMError:
    return TTMError(
        f"`{name}` depends on a traced value, but it is tabulated, so it has no derivative and "
        "cannot be batched. Write it as a pair (operator, f), with jax.numpy in place of numpy "
        "or math and jnp.where in place of `if`; or move a traced amplitude into the operator."
    )


class Source:
    """A user's function, with what was learnt of it when the model was built.

    `at_times` is the same function for an array of times, where there is one.
    """

    def __init__(
        self,
        function: Callable[[float], object],
        name: str,
        at_times: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        self.function, self.name, self.at_times = function, name, at_times
        self.example = self._example()
        self.shape = np.shape(unwrap(self.example))
        # Pulses and switches lie at times that the function's own numbers name.
        numbers = np.concatenate([np.zeros(0), *numbers_held(function)])
        sizes = np.unique(abs(numbers[np.isfinite(numbers)]))
        self.named_times = np.unique([-sizes, sizes])
        # Values to tell later whether the function has changed. Late times might be slow.
        self.witnesses = np.append(_FIRST_TIMES, (1 + 1e-9) * sizes[sizes < 1e4][-32:])
        self.first_values = self.sample(self.witnesses)

    @contextlib.contextmanager
    def _calling(self) -> Iterator[None]:
        """Run any `jax.numpy` in the function at once, and refuse values that are traced."""
        try:
            with jax.core.eval_context(), np.errstate(all="ignore"):
                yield
        except (jax.errors.JAXTypeError, jax.errors.UnexpectedTracerError) as error:
            raise no_derivative(self.name) from error

    def _example(self) -> object:
        failures = []
        for t in _FIRST_TIMES.tolist():
            try:
                with self._calling():
                    value = self.function(t)
                    numeric = np.asarray(unwrap(value)).dtype.kind in "biufc"
            except TTMError:
                raise
            except Exception as error:
                failures.append(error)
                continue
            if not numeric:
                raise TTMError(f"`{self.name}` must return numbers, but gives {value!r:.60}.")
            return value
        if isinstance(failures[0], ValueError | ArithmeticError | IndexError):
            return 0.0  # it may be defined at the times of the run
        raise TTMError(
            f"`{self.name}` must be a function of t alone, or of t and names in `args`, but "
            f"calling it gave: {failures[0]!r}. Pass the others as Model(..., args={{...}})."
        ) from failures[0]

    def sample(self, times: Float[np.ndarray, " k"]) -> Complex[np.ndarray, "k ..."]:
        """The values, with NaN where the function fails: checks look beyond the run."""
        if self.at_times is not None:
            return self.at_times(times).astype(complex)
        values, function = np.empty((len(times), *self.shape), complex), self.function
        with self._calling():
            for k, t in enumerate(times.tolist()):
                try:
                    values[k] = unwrap(function(t)) if self.shape else function(t)
                except (jax.errors.JAXTypeError, jax.errors.UnexpectedTracerError):
                    raise
                except (ValueError, ArithmeticError, LookupError, TypeError):
                    values[k] = np.nan
        return values

    def times_within(self, start: float, end: float, calls: int) -> Float[np.ndarray, " k"]:
        """The sorted times that the function names, or is seen to compute in so many `calls`."""
        with self._calling():
            parts = readable_parts(self.function)
            computed = zeros_of_lines(parts, start, end, calls)
            computed = np.append(computed, zeros_of_curves(parts, start, end, 8 * calls))
        named = self.named_times
        return np.union1d(named[(start < named) & (named < end)], computed)

    def not_finite(self, t: float) -> TTMError:
        try:
            with self._calling():
                outcome = f"gives {self.function(t)!r:.40}"
        except Exception as error:
            outcome = f"raises {error!r:.200}"
        return TTMError(
            f"`{self.name}` {outcome} at t = {t:.6g}. Make it finite over the whole run. For a "
            "drive that ends, use the finite grid Grid.from_times(times)."
        )

    def __repr__(self) -> str:
        return f"<{self.name}, to be tabulated>"


class HostFunction(Coefficient):
    """Stands for a `Source` until the times of a run are known, and it can be tabulated.

    If the source gives whole operators, the checks see one generic combination of their entries.
    """

    source: Source = eqx.field(static=True)

    def require_usable(self, grid: Grid) -> None:
        source = self.source
        if not is_concrete(grid):
            raise TTMError(
                f"`{source.name}` is tabulated for the times of the run, so these cannot be traced "
                "and have no derivative. Close over the grid and the times, or write the drive as "
                "a pair (operator, f) with jax.numpy."
            )
        if not np.array_equal(source.sample(source.witnesses), source.first_values, equal_nan=True):
            raise TTMError(
                f"`{source.name}` gives other values than when the model was built: it is random, "
                "or reads something that has changed. Build the model again after each change, "
                "and draw noise beforehand, as in ttmjax.Sampled(times, noise)."
            )

    def traced(self, t: Float[Array, "..."]) -> Inexact[Array, "..."]:
        raise NotImplementedError(f"`{self.source.name}` has not been tabulated by checked_model.")

    def on_host(self, t: Float[np.ndarray, "..."]) -> Inexact[np.ndarray, "..."]:
        if not self.source.shape:
            return self.source.sample(t.ravel()).reshape(t.shape)
        weights = np.random.default_rng(0).normal(size=self.source.shape)
        parts = np.array_split(t.ravel(), 1 + t.size * weights.size // 2**22)
        sums = [np.tensordot(self.source.sample(part), weights, 2) for part in parts]
        return np.concatenate(sums).reshape(t.shape)

    @property
    def is_complex(self) -> bool:
        return True  # for all that is known
