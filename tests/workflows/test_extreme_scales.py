"""Steps, offsets and couplings that are far from the scale of the rest of a model."""

import numpy as np
import pytest
from bath_answers import PLUS, UP, X, Z, dephased, ohmic, trace_distance

import ttmjax as tj
from ttmjax._dilated.baths.hierarchy import host_process
from ttmjax.densities import DrudeLorentz, Ohmic

LOWER = np.eye(2, k=1)


def test_the_work_follows_the_duration_and_not_the_number_of_outputs(monkeypatch):
    amplitudes = np.array([0.062, -0.0008 - 0.002j, 0.002, -0.0006 + 0.002j])
    rates = np.array([0.025 + 0.33j, 0.25 + 0.15j, 0.03 - 0.33j, 0.22 + 0.57j])
    model = tj.Model(Z, baths=tj.Bath.from_exponents(Z, amplitudes, rates))
    products, product = [], host_process._product

    def counted(*arguments):
        function = product(*arguments)
        return lambda point: (products.append(len(point)), function(point))[1]

    monkeypatch.setattr(host_process, "_product", counted)
    work = []
    for steps in (30, 999):
        found = tj.solve(model, PLUS, tj.Grid(30 / steps), steps, tol=1e-3)
        t = np.asarray(found.times)
        lines = (np.expm1(-np.outer(t, rates)) + np.outer(t, rates)) @ (amplitudes / rates**2)
        coherence = np.exp(-2j * t - 4 * lines.real) / 2
        assert 2 * abs(found.states[:, 0, 1] - coherence).max() <= found.error <= 1e-3
        work.append(sum(products) - sum(work))
    assert 0 < work[1] < 2 * work[0]


def test_short_steps_of_a_damped_oscillator_follow_its_coherent_state():
    levels = np.arange(14)
    lower = np.diag(np.sqrt(levels[1:]), 1)
    ket = np.cumprod(np.append(1, 0.5 / np.sqrt(levels[1:]))) * np.exp(-0.125)
    model = tj.Model(np.diag(levels), [0.4 * lower], dims=(14, 1))
    found = tj.solve(model, ket, tj.Grid(0.004), 700, observables=[lower], method="matrix_free")
    assert abs(found.expect[0] - 0.5 * np.exp(-(0.08 + 1j) * found.times)).max() < 1e-6


def test_a_step_in_the_wrong_units_is_refused():
    model = tj.Model(1e12 * (Z + X) / 2, baths=tj.Bath(Z, DrudeLorentz(5e10, 1e12), 1e12))
    for call in (tj.solve, tj.exact):
        with pytest.raises(tj.TTMError, match=r"‖H‖·dt is about 2e\+12.*units"):
            call(model, PLUS, tj.Grid(1.0), 10)


@pytest.mark.parametrize("offset", [10, pytest.param(100, marks=pytest.mark.slow)])
def test_a_couplings_offset_shifts_the_levels(offset):
    model = tj.Model(Z / 2, baths=tj.Bath(Z + offset * np.eye(2), Ohmic(0.02, 2), 0.5))
    found, t = tj.solve(model, PLUS, tj.Grid(0.5), 60, tol=1e-3), 0.5 * np.arange(61)
    # The double integral of Im C, times the difference of the squares of the eigenvalues.
    phase = t - 4 * offset * 0.02 / np.pi * (2 * t - np.arctan(2 * t))
    turn = np.exp(-0.5j * phase[:, None] * [1, -1])
    truth = turn[:, :, None] * dephased(ohmic(0.02, 2), 0.5, t) * turn.conj()[:, None]
    assert trace_distance(found.states, truth) <= found.error <= 1e-3


@pytest.mark.slow
def test_a_very_weak_bath_still_leads_to_the_gibbs_state():
    model = tj.Model(Z / 2, baths=tj.Bath(X, Ohmic(1e-7, 3), 0.08))
    found, upper = tj.equilibrate(model, PLUS, tj.Grid(1.0)), 1 / (1 + np.exp(1 / 0.08))
    assert trace_distance(found.states[0], np.diag([upper, 1 - upper])) <= found.error <= 1e-5


@pytest.mark.parametrize("name", ["baths", "jumps"])
def test_damping_below_rounding_is_named(name):
    faint = {"baths": tj.Bath(X, DrudeLorentz(1e-16, 1), 1), "jumps": [1e-8 * LOWER, 0.1 * Z]}
    model = tj.Model(Z / 2, dims=(2, 1), **{name: faint[name]})
    with pytest.warns(RuntimeWarning, match=rf"`{name}\[0\]`.*below rounding"):
        tj.equilibrate(model, UP, tj.Grid(1.0))


@pytest.mark.filterwarnings("error")
def test_faint_damping_does_no_harm_where_the_limit_is_unique():
    model = tj.Model(Z / 2, [1e-8 * LOWER, 0.1 * X], dims=(2, 1))
    assert np.allclose(tj.equilibrate(model, UP, tj.Grid(1.0)).states, np.eye(2) / 2)


def test_a_spectrum_from_before_a_pulse_warns():
    model = tj.Model([(X / 2, tj.Pulse(1.25, 4, 1))], [0.3 * LOWER], dims=(2, 1))
    with pytest.warns(RuntimeWarning, match="at t0 alone, as the grid has a transient"):
        tj.spectrum(model, UP, [0.0], LOWER.T, LOWER, grid=tj.Grid(1, transient=12))
