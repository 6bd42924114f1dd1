"""The choice of the rates that fit a correlation function. Host code.

Relaxed vector fitting decides which modes oscillate, and Levenberg-Marquardt
steps with the amplitudes projected out then polish the rates.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ..spectral.exponents import Exponents
from .contour import Contour

# Large amplitudes that cancel need a deep hierarchy. A term that dephases the system by 1 on its
# own costs this much of the residual.
_RIDGE = 0.5
# Residuals below this are rounding, or the quadrature's error.
EXACT = 1e-11
MOST_TERMS = 60


class Fit(NamedTuple):
    """Exponents, the weighted misfit, and the ridge on each amplitude that gave them."""

    exponents: Exponents
    residual: float
    ridge: Float[np.ndarray, " terms+1"]


def _terms(
    rates: Complex[np.ndarray, " modes"], pairs: int, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The transforms of the terms and the δ, and their derivatives by the decays."""
    ahead = 1 / (z[:, None] + rates)
    behind = 1 / (z[:, None] + rates.conj())
    ones = np.ones((len(z), 1))

    def combined(a: np.ndarray, b: np.ndarray, last: np.ndarray) -> np.ndarray:
        return np.concatenate([(a + b) / 2, (a - b)[:, :pairs] * 0.5j, last], axis=1)

    return combined(ahead, behind, ones), combined(-(ahead**2), -(behind**2), 0 * ones)


def _triangle(matrix: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "columns columns"]:
    from scipy.linalg import lapack  # which would slow the import of ttmjax

    return np.triu(lapack.dgeqrf(matrix)[0][: matrix.shape[1]])


def _solve(triangle: np.ndarray) -> np.ndarray:
    """Least squares, from the triangle of a matrix whose last column is the right side."""
    from scipy.linalg import lapack

    return lapack.dtrtrs(triangle[:-1, :-1], triangle[:-1, -1])[0]


class Fitter:
    """Fits of one pair of transforms, with any number of terms."""

    def __init__(
        self, contour: Contour, targets: Complex[np.ndarray, "2 m"], strength: float
    ) -> None:
        self.contour, self.targets, self.strength = contour, targets, strength
        self.sizes = np.abs(contour.points)
        self.whole = float(np.linalg.norm(contour.weights * targets))
        self._fits: dict[int, Fit] = {}

    def _reduced(self, part: int, columns: np.ndarray, ridge: np.ndarray) -> np.ndarray:
        """The triangle of weighted real rows, whose first columns have a `ridge`."""
        weighted = self.contour.weights[part, :, None] * columns
        penalty = np.eye(columns.shape[1]) * np.pad(ridge, (0, columns.shape[1] - len(ridge)))
        return _triangle(np.concatenate([weighted.real, weighted.imag, penalty]))

    def _ridge(self, rates: np.ndarray, pairs: int, residual: float) -> np.ndarray:
        rate = self.contour.rate
        dephasing = self.strength / ((rates.real + rate) * (np.abs(rates) + rate))
        markovian = self.strength / self.sizes.max()
        return (
            _RIDGE
            * max(residual, EXACT)
            * np.concatenate([dephasing, dephasing[:pairs], [markovian]])
        )

    def _bounded(self, rates: np.ndarray) -> np.ndarray:
        # A vibrational line may hardly decay at all within the run.
        low, high = self.sizes.min() * np.where(rates.imag, 1e-9, 1e-3), 4 * self.sizes.max()
        return np.clip(np.abs(rates.real), low, high) + 1j * np.minimum(np.abs(rates.imag), high)

    def _relocated(
        self, rates: np.ndarray, pairs: int, residual: float
    ) -> tuple[np.ndarray, int, float]:
        """One step of vector fitting, and the residual of its linear problem."""
        basis, modes = _terms(rates, pairs, self.contour.points)[0], len(rates)
        ridge, count = self._ridge(rates, pairs, residual) / 1e4, basis.shape[1]
        blocks = []
        for part, target in enumerate(self.targets[..., None]):
            columns = np.concatenate([basis, -target * basis], axis=1)
            blocks.append(self._reduced(part, columns, ridge)[count:, count:])
        # A little damping keeps spare poles in place where fewer terms are exact.
        damping = np.append(EXACT / np.abs(np.concatenate([rates, rates[:pairs]])), 0)
        problem = np.pad(np.concatenate([*blocks, np.diag(damping)]), ((0, 1), (0, 1)))
        # The relaxed form fixes the mean of the denominator, and not its value at infinity.
        problem[-1] = self.whole * np.append(basis.real.mean(axis=0), 1)
        triangle = _triangle(problem)
        denominator = _solve(triangle)
        flow = np.diag(np.concatenate([rates.real, rates.real[:pairs]]))
        flow[np.arange(pairs), modes + np.arange(pairs)] = rates.imag[:pairs]
        flow[modes + np.arange(pairs), np.arange(pairs)] = -rates.imag[:pairs]
        flow[:modes] += denominator[:-1] / denominator[-1]
        zeros = np.linalg.eigvals(flow) + 0j
        moved = np.concatenate([zeros[zeros.imag > 0], zeros[zeros.imag == 0]])
        return self._bounded(moved), int((zeros.imag > 0).sum()), abs(triangle[-1, -1])

    def _projected(
        self, rates: np.ndarray, pairs: int, ridge: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The cost, the amplitudes, and the linear problem for a step in ln γ and ω/|ν|."""
        basis, slopes = _terms(rates, pairs, self.contour.points)
        modes, count = len(rates), basis.shape[1]
        cosines, sines = slopes[:, :modes], slopes[:, modes:-1]
        amplitudes, blocks = [], []
        for part, target in enumerate(self.targets[..., None]):
            c = _solve(self._reduced(part, np.concatenate([basis, target], axis=1), ridge))
            by_decay = cosines * c[:modes]
            by_decay[:, :pairs] += sines * c[modes:-1]
            by_frequency = sines * c[:pairs] - cosines[:, :pairs] * c[modes:-1]
            columns = basis, by_decay * rates.real, by_frequency * np.abs(rates[:pairs]), target
            blocks.append(
                self._reduced(part, np.concatenate(columns, axis=1), ridge)[count:, count:]
            )
            amplitudes.append(c)
        problem = np.concatenate(blocks)
        return float(np.linalg.norm(problem[:, -1])), np.array(amplitudes), problem

    def misfit_of(self, exponents: Exponents) -> float:
        fitted = exponents.transformed(self.contour.points)
        return float(np.linalg.norm(self.contour.weights * (fitted - self.targets)))

    def _polished(self, rates: np.ndarray, pairs: int, residual: float) -> Fit:
        amplitudes = self._projected(rates, pairs, self._ridge(rates, pairs, residual / 10))[1]
        misfit = self.misfit_of(Exponents(rates.real, rates.imag[:pairs], amplitudes))
        ridge = self._ridge(rates, pairs, misfit)
        cost, amplitudes, problem = self._projected(rates, pairs, ridge)
        damping, modes = 1.0, len(rates)
        for _ in range(8):
            if cost < EXACT:
                break
            rows = damping * cost * np.eye(modes + pairs, modes + pairs + 1)
            step = _solve(_triangle(np.concatenate([problem, rows])))
            turned = np.pad(step[modes:], (0, modes - pairs)) * np.abs(rates)
            moved = self._bounded(rates.real * np.exp(step[:modes]) + 1j * (rates.imag + turned))
            trial = self._projected(moved, pairs, ridge)
            if not trial[0] < cost:
                damping *= 4
                continue
            settled = trial[0] > 0.95 * cost
            rates, (cost, amplitudes, problem), damping = moved, trial, max(damping / 2, 0.5)
            if settled:
                break
        exponents = Exponents(rates.real, rates.imag[:pairs], amplitudes)
        return Fit(exponents, self.misfit_of(exponents), ridge)

    def with_terms(self, terms: int) -> Fit:
        if self.whole == 0:
            rates = np.geomspace(self.sizes.min(), self.sizes.max(), terms)
            return Fit(
                Exponents(rates, np.zeros(0), np.zeros((2, terms + 1))), 0, np.ones(terms + 1)
            )
        if terms not in self._fits:
            # The first poles share out the range in which the bath acts on the system.
            order = np.argsort(self.sizes)
            shares = np.cumsum(
                np.abs(self.contour.weights * self.targets).sum(axis=0)[order] ** 0.5 + EXACT
            )
            rates = (
                np.interp((np.arange(terms) + 0.5) / terms, shares / shares[-1], self.sizes[order])
                + 0j
            )
            rates *= 1 + 0.01 * np.arange(terms)
            pairs, residual = 0, 1e-6 * self.whole
            for _ in range(15):
                before = residual
                rates, pairs, residual = self._relocated(rates, pairs, residual)
                if abs(residual - before) < 0.1 * residual or residual < EXACT:
                    break
            self._fits[terms] = self._polished(rates, pairs, residual)
        return self._fits[terms]

    def reaching(self, residual: float, fewest: int = 1) -> Fit:
        """About the smallest fit with this `residual`, or the best if the fits stop improving."""
        gain = 100.0  # of a term, by which the search strides ahead
        best = fit = self.with_terms(min(fewest, MOST_TERMS))
        while fit.residual > residual and fit.exponents.terms < MOST_TERMS:
            more = max(1, int(np.log(fit.residual / residual) / np.log(gain)))
            before = fit
            fit = self.with_terms(min(fit.exponents.terms + more, MOST_TERMS))
            gained = before.residual / max(fit.residual, EXACT)
            gain = max(3.0, gained ** (1 / (fit.exponents.terms - before.exponents.terms)))
            if fit.residual < 0.7 * best.residual:
                best = fit
            elif fit.exponents.terms >= best.exponents.terms + 8:
                break
        return fit if fit.residual <= residual else best
