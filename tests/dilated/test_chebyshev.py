"""The series that solves an undriven hierarchy, against SciPy's exponential."""

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag, expm

from ttmjax._dilated.evolution.chebyshev import Readout, chebyshev
from ttmjax._dilated.evolution.field import Extent


@jax.jit
def evolved(matrix, rows, damping, turning, span, accuracy):
    """The rows after each sixth of the span, and then those at its end."""
    extent, readout = Extent(damping, turning), Readout(lambda rows: rows, 6)
    last, seen = chebyshev(lambda x: x @ matrix, rows, extent, span, accuracy, readout)
    return jax.numpy.concatenate([seen, last[None]])


def generator(damping, turning):
    """With eigenvalues at the corners of their rectangle, and a first number that is conserved."""
    rng = np.random.default_rng(0)
    places = [(0, 1), (1, 0), (1, 1), (0, 1e-3), (1e-4, 0), *rng.uniform(size=(5, 2))]
    blocks = [[[-a * damping, b * turning], [-b * turning, -a * damping]] for a, b in places]
    mixing = np.eye(20) + 0.1 * rng.normal(size=(20, 20))
    return block_diag(0, np.linalg.solve(mixing, block_diag(*blocks)) @ mixing)


ROWS = np.random.default_rng(1).normal(size=(2, 21)) / 21**0.5


@pytest.mark.parametrize("accuracy", [1e-5, 1e-9, 1e-12])
@pytest.mark.parametrize("damping", [0.0, 1e-3, 2.0, 30.0, 3000.0])
def test_it_is_accurate_whatever_it_is_told_of_the_eigenvalues(damping, accuracy):
    for turning in (0.0, 1.0, 2.4048, 5.1356, 15.0, 100.0):  # two are zeros of Bessel functions
        matrix = generator(damping, turning)
        truth = np.array([ROWS @ expm(k / 6 * matrix) for k in (1, 2, 3, 4, 5, 6, 6)])
        for guess in (1.0, 0.1, 5.0):
            rows = evolved(matrix, ROWS, guess * damping, guess * turning, 1.0, accuracy)
            assert np.linalg.norm(rows - truth, axis=2).max() <= accuracy
            assert abs(rows[..., 0] / ROWS[:, 0] - 1).max() < 1e-12


def test_what_it_cannot_solve_is_nan():
    matrix = generator(1.0, 1.0)
    assert np.isnan(evolved(1e9 * matrix, ROWS, 1e9, 1e9, 1.0, 1e-9)).all()
    assert np.isnan(evolved(matrix * np.nan, ROWS, 1.0, 1.0, 1.0, 1e-9)).all()
    assert np.isnan(evolved(matrix, ROWS, 1.0, 1.0, -1.0, 1e-9)).all()
    assert abs(evolved(matrix, ROWS, 1.0, 1.0, 0.0, 1e-9) - ROWS).max() < 1e-15
