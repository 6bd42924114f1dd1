"""Poles for both transforms, by damped Gauss-Newton steps with the amplitudes projected out."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex

from ...._core.linalg import dagger
from ...._core.types import AnyArray
from ...spectral.bands import Poles
from .library import HOST, Library
from .targets import Targets

MOST_POLES = 24
_STEPS = 24
# Amplitudes that cancel need a deep hierarchy. One as large as the whole transform costs this
# much of the residual.
_RIDGE = 0.2
_TINY = 1e-150


class PoleFit(NamedTuple):
    poles: Poles
    ridge: float
    residual: float


def _norm(array: Any, axis: int | None = None) -> Any:
    return ((array * array.conj()).real.sum(axis=axis) + _TINY**2) ** 0.5


def _misfits(poles: Poles, targets: Targets) -> Complex[AnyArray, "m 2"]:
    fitted = (1 / (targets.points[:, None] + poles.rates[None])) @ poles.amplitudes.T
    return targets.weights[:, None] * (fitted - targets.values)


def misfit_of(poles: Poles, targets: Targets) -> Any:
    return _norm(_misfits(poles, targets))


class _Linear(NamedTuple):
    """The problem for the amplitudes, at fixed rates."""

    amplitudes: Complex[AnyArray, "k 2"]
    residuals: Complex[AnyArray, "m+k 2"]
    span: Complex[AnyArray, "m+k k"]  # an orthonormal basis of what they can fit
    inverse: Complex[AnyArray, "k k"]  # from coordinates in that basis to amplitudes


def _projected(lib: Library, rates: Any, targets: Targets, ridge: Any) -> _Linear:
    basis = targets.weights[:, None] / (targets.points[:, None] + rates[None])
    design = lib.np.concatenate([basis, lib.np.diag(ridge * _norm(basis, 0))])
    q, r = lib.factorise(lambda matrix: tuple(lib.np.linalg.qr(matrix)), design)
    wanted = lib.np.pad(targets.weights[:, None] * targets.values, ((0, len(rates)), (0, 0)))
    seen, inverse = dagger(q) @ wanted, lib.factorise(lib.np.linalg.inv, r)
    return _Linear(inverse @ seen, wanted - q @ seen, q, inverse)


def _gains(lib: Library, rates: Any, targets: Targets, linear: _Linear) -> tuple[Any, Any]:
    """From residuals to a step in each rate over its decay, and what the amplitudes absorb of it.

    The damping is the residual itself, so no step is longer than a half.
    """
    slopes = targets.weights[:, None] / (targets.points[:, None] + rates[None]) ** 2
    slopes = lib.np.pad(-slopes * rates.real[None], ((0, len(rates)), (0, 0)))
    seen = dagger(linear.span) @ slopes
    slopes = (slopes - linear.span @ seen)[:, None] * linear.amplitudes.T[None]
    slopes = slopes.reshape(-1, len(rates))
    damping = _norm(linear.residuals) + 1e-7 * _norm(slopes)
    normal = dagger(slopes) @ slopes / damping**2 + np.eye(len(rates))
    to_step = lib.factorise(lib.np.linalg.inv, normal) @ dagger(slopes) / damping**2
    return to_step, linear.inverse @ seen


def _moved(lib: Library, rates: Any, step: Any) -> Any:
    return rates.real * lib.np.exp(step.real) + 1j * (rates.imag + rates.real * step.imag)


def refit(lib: Library, start: Complex[AnyArray, " k"], targets: Targets, ridge: Any) -> Poles:
    """The poles nearest to `start`. The steps are fixed in number, so they are smooth in a bath."""
    # LAPACK may not return on NaN, which still reaches the result through `targets`.
    fixed = lib.frozen(targets._replace(values=lib.np.nan_to_num(targets.values, posinf=0)))
    least, most = 1e-3 * fixed.points.real.min(), abs(fixed.points).max()

    def step(rates: Any) -> Any:
        linear = _projected(lib, rates, fixed, ridge)
        to_step = _gains(lib, rates, fixed, linear)[0]
        rates = _moved(lib, rates, to_step @ linear.residuals.ravel())
        return rates.real.clip(least, most) + 1j * rates.imag.clip(-most, most)

    rates = lib.repeat(step, lib.frozen(start), _STEPS)
    linear = _projected(lib, rates, fixed, ridge)
    (to_step, absorbed), poles = (
        _gains(lib, rates, fixed, linear),
        Poles(rates, linear.amplitudes.T),
    )
    reached, to_amplitudes = _misfits(poles, fixed), linear.inverse @ dagger(linear.span)
    # These leave the value as it is. One gives first derivatives, and two give second ones.
    for _ in range(2):
        change = lib.np.pad(reached - _misfits(poles, targets), ((0, len(rates)), (0, 0)))
        shift = to_step @ change.ravel()
        rest = to_amplitudes @ change - absorbed @ (shift[:, None] * linear.amplitudes)
        poles = Poles(_moved(lib, poles.rates, shift), poles.amplitudes + rest.T)
    return poles


def with_another_pole(fit: PoleFit | None, targets: Targets) -> PoleFit:
    """The fit with one more pole, begun where it lowers the residual most. Host."""
    rates = np.zeros(0, complex) if fit is None else np.asarray(fit.poles.rates)
    whole = _norm(targets.weights[:, None] * targets.values)
    ridge = max(_RIDGE * (0.1 if fit is None else fit.residual / whole) / 4, 1e-9)
    _, residuals, q, _ = _projected(HOST, rates, targets, ridge)
    candidates = targets.points.conj()
    columns = targets.weights[:, None] / (targets.points[:, None] + candidates)
    columns = np.pad(columns / _norm(columns, 0), ((0, len(rates)), (0, 0)))
    columns -= q @ (dagger(q) @ columns)
    gains = _norm(dagger(columns) @ residuals, 1) / np.hypot(_norm(columns, 0), ridge)
    poles = refit(HOST, np.append(rates, candidates[gains.argmax()]), targets, ridge)
    return PoleFit(poles, ridge, float(misfit_of(poles, targets)))
