"""One decision on whether a change of the trace is noise or loss."""

import dataclasses
import warnings
from pathlib import Path

import heom_maps
import jax
import numpy as np
import plain
import pytest
import qutip
import scipy.linalg
from numpy.testing import assert_allclose
from plain import X, Z
from qutip.solver.heom import DrudeLorentzBath

import ttmjax as tj

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
UP, STEPS = np.diag([1.0, 0]), np.arange(1, 31)


def wrap(data, dt=0.1):
    return tj.Maps.from_superoperators(data, tj.Grid(dt), stacking="column")


def limit(tensors):
    return tj.propagate(tensors, UP, 10**8, save_every=10**8).states[-1]


@pytest.fixture(scope="module")
def true():
    bath = DrudeLorentzBath(qutip.sigmaz(), lam=0.1, gamma=1, T=1, Nk=1)
    return heom_maps.hierarchy_maps(qutip.Qobj(X + Z / 2), bath, 3, 0.1, 2000)


def wobbling(true):
    data = true[:30].copy()
    data[:, :, 0] *= 1 - 5e-7 * (1 - np.cos(0.4 * STEPS))[:, None]
    return data


def leaking(rate=1e-3):
    step = np.exp(-rate / 100) * plain.propagator(
        plain.liouvillian(16 * X + 11 * Z, [3 * Z]), 0, 0.01
    )
    return wrap([np.linalg.matrix_power(step, k) for k in STEPS], 0.01)


def test_a_wobbling_trace_is_noise_in_a_fit(true):
    steady = tj.steady_state(tj.fit_tensors(wrap(wobbling(true))))[0]
    assert_allclose(steady, [[0.291, -0.402], [-0.402, 0.709]], atol=1e-3)
    assert_allclose(steady, plain.unvec(true[-1][:, 0]), atol=1e-3)


def test_a_fit_from_the_first_release_is_judged_by_its_maps(true):
    tensors = tj.load(Path(__file__).parents[1] / "fixtures" / "v1_fit_with_trace_defect.h5")
    assert tensors.keeps_trace is None
    assert_allclose(tj.steady_state(tensors)[0], plain.unvec(true[-1][:, 0]), atol=1e-3)
    exact = np.array([UP, *map(plain.unvec, true[:, :, 0])])
    error = plain.trace_distance(tj.propagate(tensors, UP, 2000).states, exact)
    assert error <= tj.diagnose(tensors, steps=2000).error < 0.05


@pytest.mark.parametrize("kind", ["wobble", "white"])
def test_noise_does_not_compound_in_plain_tensors(true, kind):
    noise = np.random.default_rng(0).normal(scale=1e-5, size=(30, 4, 4))
    maps = wrap(wobbling(true) if kind == "wobble" else true[:30] + noise)
    tensors = tj.transfer_tensors(maps)
    assert tensors.keeps_trace and tensors.doubtful_loss == 0
    assert_allclose(tensors.array[:, :-1], plain.tensors(maps.array)[:, :-1], atol=1e-12)
    assert_allclose(limit(tensors), tj.steady_state(tensors)[0], atol=1e-3)
    assert abs(np.trace(limit(tensors)) - 1) < 1e-4
    cut = dataclasses.replace(tensors, array=tensors.array.at[:, 25:].set(0))
    assert abs(np.trace(limit(cut)) - 1) < 1e-4


@pytest.mark.parametrize("build", [tj.transfer_tensors, tj.fit_tensors])
def test_a_slow_loss_is_kept_and_the_user_can_choose(build):
    tensors = build(leaking())
    assert not tensors.keeps_trace and tensors.doubtful_loss == pytest.approx(1e-5, rel=0.01)
    for function in (limit, tj.steady_state):
        with pytest.warns(UserWarning, match="keeps_trace=True"):
            assert_allclose(function(tensors), 0, atol=1e-12)
    for keeps_trace in (False, True):
        tensors = build(leaking(), keeps_trace=keeps_trace)
        for function in (limit, lambda tensors: tj.steady_state(tensors)[0]):
            assert_allclose(function(tensors), keeps_trace * np.eye(2) / 2, atol=1e-9)


@pytest.mark.parametrize("build", [tj.transfer_tensors, tj.fit_tensors])
def test_an_exact_trace_is_kept_though_any_change_would_be_real(build):
    steady = tj.steady_state(build(leaking(0), keeps_trace=False))[0]
    assert_allclose(steady, np.eye(2) / 2, atol=1e-9)


def verdict(data):
    tensors = tj.transfer_tensors(wrap(data))
    return bool(tensors.keeps_trace), bool(tensors.doubtful_loss)


def test_verdicts(true):
    scaled = lambda change: true[:30] * (1 + change)[:, None, None]
    noise = lambda size: np.random.default_rng(1).normal(scale=size, size=(30, 4, 4))
    assert verdict(true[:30]) == verdict(true[:30] + noise(1e-2)) == (True, False)
    assert verdict(scaled(-1e-4 * (1 - 0.3**STEPS))) == (True, False)  # a defect that ceases
    assert verdict(scaled(1e-5 * STEPS)) == verdict(scaled(-1e-9 * STEPS)) == (True, True)
    assert verdict(scaled(-1e-5 * STEPS) + noise(1e-5)) == (False, True)
    assert verdict(scaled(-1e-5 * STEPS) + noise(1e-3))[0]
    assert verdict(scaled(-1e-2 * STEPS) + noise(1e-3)) == (False, False)
    # Population that leaves the system's levels and returns.
    assert verdict(scaled(-0.05 * np.sin(0.2 * STEPS) ** 2)) == (False, False)


def non_hermitian(hamiltonian, jumps=()):
    """The exact maps of 2,000 steps."""
    left, right = np.kron(np.eye(2), hamiltonian), np.kron(hamiltonian.conj(), np.eye(2))
    step = scipy.linalg.expm(0.1 * (plain.liouvillian(0 * Z, jumps) - 1j * (left - right)))
    return np.array([np.linalg.matrix_power(step, k) for k in range(1, 2001)])


LOWER = np.array([[0, 0], [1.0, 0]])
REAL_CHANGES = {
    "balanced gain and loss": (X + 0.02j * Z, []),
    "weak gain and loss": (X + 1e-4j * Z, []),
    "a trap that empties": (Z - 5e-4j * UP, [2 * LOWER]),
    "a trap that is refilled": (Z - 5e-4j * UP, [2 * LOWER, 0.2 * LOWER.T]),
}


@pytest.mark.parametrize("name", REAL_CHANGES)
@pytest.mark.parametrize("build", [tj.transfer_tensors, tj.fit_tensors])
def test_a_change_that_follows_the_state_is_no_noise(build, name):
    true = non_hermitian(*REAL_CHANGES[name])
    tensors = build(wrap(true[:30]))
    error = heom_maps.true_errors(np.asarray(tensors.array[0]), tensors.opening, true).max()
    assert error <= tj.diagnose(tensors, steps=2000).error < 0.1
    if build is tj.transfer_tensors or name in (
        "balanced gain and loss",
        "a trap that is refilled",
    ):
        assert error < 1e-10


@pytest.mark.parametrize(
    "drift, keeps_trace", [(-1e-3, True), (-1e-5, True), (-1e-8, None), (1e-6, None)]
)
def test_a_removed_drift_leaves_the_steady_state_of_a_fit_alone(true, drift, keeps_trace):
    drifting = true[:30] * np.exp(drift * STEPS)[:, None, None]
    tensors = tj.fit_tensors(wrap(drifting), keeps_trace=keeps_trace)
    with warnings.catch_warnings(action="ignore"):
        assert_allclose(tj.steady_state(tensors)[0], plain.unvec(true[-1][:, 0]), atol=1e-5)


def test_a_decay_below_the_noise_counts_in_the_error_of_a_fit():
    true = non_hermitian(Z + 0j, [0.03 * LOWER, Z / 2])
    noise = np.random.default_rng(0).normal(scale=2e-3, size=(30, 4, 4))
    tensors = tj.fit_tensors(wrap(true[:30] + noise))
    errors = heom_maps.true_errors(tensors.array[0], tensors.opening, true)
    assert tensors.fit.fitted and errors.max() > 0.2
    assert errors[:60].max() <= tj.diagnose(tensors, steps=60).error < 0.5
    assert errors.max() <= tj.diagnose(tensors, steps=2000).error


def test_leakage_from_a_qubit_is_in_doubt():
    a, qubit = np.diag(np.sqrt([1, 2]), 1), np.ix_([0, 1, 3, 4], [0, 1, 3, 4])
    generator = plain.liouvillian(np.diag([0, 0, -20]) + 0.2 * (a + a.T), [0.3 * a.T @ a])
    step = scipy.linalg.expm(0.1 * generator)
    true = np.array([np.linalg.matrix_power(step, k)[qubit] for k in range(1, 4001)])
    tensors = tj.fit_tensors(wrap(true[:30]))
    error = heom_maps.true_errors(tensors.array[0], tensors.opening, true).max()
    assert tensors.doubtful_loss > 0 and error <= tj.diagnose(tensors, steps=4000).error


def test_noise_in_the_last_tensor_is_not_taken_for_memory():
    true = non_hermitian(X + 0j, [Z, LOWER])
    data = true[:30].copy()
    data[:, :, 0] *= 1 - 1e-5 * (1 - 0.3**STEPS)[:, None]
    tensors = tj.transfer_tensors(wrap(data))
    error = heom_maps.true_errors(np.asarray(tensors.array[0]), None, true).max()
    assert error <= tj.diagnose(tensors).error < 1e-3


def test_a_drift_of_unphysical_maps_is_no_loss(true):
    # As a path integral's: steady, beside a larger breach of complete positivity.
    data = true[:30] * (1 - 4e-6 * STEPS)[:, None, None]
    data[0, 1:3] *= 1.01
    with pytest.warns(UserWarning, match="takes it as a drift"):
        assert np.trace(tj.steady_state(tj.transfer_tensors(wrap(data)))[0]) == pytest.approx(1)


def test_each_member_of_a_batch_has_its_own_decision(true):
    batch = np.stack([wobbling(true), leaking().array[0]])
    tensors = jax.jit(jax.vmap(lambda data: tj.transfer_tensors(wrap(data))))(batch)
    assert tensors.keeps_trace.tolist() == [True, False]
    assert_allclose(tensors.doubtful_loss, [0, 1e-5], rtol=0.01)


def test_a_misspelt_choice_is_refused():
    with pytest.raises(tj.TTMError, match="keeps_trace"):
        tj.transfer_tensors(leaking(), keeps_trace="noise")
