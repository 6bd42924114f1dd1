import counts
import emitter
import heom_maps
import jax
import numpy as np
import plain
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import ttmjax as tj

GRID, INPUTS = tj.Grid(0.2), counts.design(1)[0]


def coherence(times):
    """Under `ξ(t) σz`, for Gaussian noise with `C(t) = 0.1 exp(-t) cos 2t`."""
    rate = 1 - 2j
    return np.exp(-0.4 * ((rate * times - 1 + np.exp(-rate * times)) / rate**2).real)


def dephasing(steps):
    return np.array([np.diag([1, c, c, 1]) for c in coherence(0.2 * np.arange(1, steps + 1))])


def true_kernel():
    """From `c'' = K + K ∗ c'`, by the trapezoidal rule on steps of 0.002."""
    times, rate = 0.002 * np.arange(2001), 1 - 2j
    decay = -0.4 * ((1 - np.exp(-rate * times)) / rate).real
    slope = decay * coherence(times)
    kernel = (decay**2 - 0.4 * np.exp(-rate * times).real) * coherence(times)
    for k in range(1, len(times)):
        kernel[k] -= 0.002 * (kernel[:k] @ slope[k:0:-1] - kernel[0] * slope[k] / 2)
    return kernel[100::100]


def kernel_of(tensors):
    return np.asarray(tj.memory_kernel(tensors, order=2).array)[0, :, 1, 1].real


def true_error(fit, true):
    return heom_maps.true_errors(fit.array[0], fit.opening, true).max()


@pytest.mark.parametrize("qubits", [1, 2])
def test_the_covariance_is_the_scatter_of_repeated_experiments(qubits):
    rng, inputs = np.random.default_rng(0), counts.design(qubits)[0]
    steps = plain.random_propagators(rng, 2**qubits, 2)
    true = plain.maps(steps, np.eye(2) / 2, 2**qubits, 1)[0].repeat(300, axis=0)
    shots = rng.integers(300, 3000, (len(inputs), 1, 3**qubits))
    maps = tj.Maps.from_counts(counts.counts_of(true, shots, 1), GRID, inputs=inputs)
    rows = maps.to_pauli_transfer()[0, :, 1:]
    factors = np.linalg.cholesky(maps.covariance[0, 1:].mean(axis=0))
    whitened = np.linalg.solve(factors, (rows - rows.mean(axis=0)).transpose(1, 2, 0))
    assert not maps.covariance[0, 0].any() and whitened.var() == pytest.approx(1, abs=0.06)
    assert abs(whitened @ whitened.swapaxes(1, 2) / 300 - np.eye(4**qubits)).max() < 0.35


def test_a_kernel_from_ten_thousand_shots():
    true, errors = true_kernel(), []
    for seed in range(10):
        maps = counts.measured(dephasing(20), 0.2, 10**4, seed)
        fit = tj.fit_tensors(maps)
        errors.append(
            [np.linalg.norm(kernel_of(t) - true) for t in (fit, tj.transfer_tensors(maps))]
        )
        assert 0.6 < fit.fit.misfit < 1.4 and "misfit" in repr(fit.fit)
    fitted, raw = np.array(errors).T / 20**0.5 / 0.4
    print(np.sort(fitted), np.median(raw))
    assert fitted.max() < 0.05 and raw.min() > 0.3
    assert_allclose(tj.memory_kernel(fit).array[0, :, 1, 1].real, kernel_of(fit))
    states = tj.master_equation(fit).solve(20, state=INPUTS[0]).states
    assert_allclose(2 * states[:, 0, 1].real, coherence(0.2 * np.arange(21)), atol=0.01)


@pytest.mark.parametrize("models", [8, pytest.param(40, marks=pytest.mark.slow)])
def test_the_error_covers_the_true_one(models):
    true, said = np.zeros((2, models))
    for seed in range(models):
        maps, measured = counts.drawn_experiment(seed, 1024)
        fit = tj.fit_tensors(measured)
        true[seed], said[seed] = true_error(fit, maps), tj.diagnose(fit).error
    ratios = said / true
    print(np.sort(ratios).round(1))
    assert np.mean(ratios >= 1) >= 0.9 and np.isfinite(said).mean() >= 0.8
    assert np.median(ratios) < 10


def test_the_weights_choose_the_order_and_discount_poor_delays():
    times = 0.2 * np.arange(1, 201)
    decays = np.array([emitter.channel(np.exp((1j - 0.3) * t)) for t in times])
    assert tj.fit_tensors(counts.measured(decays[:20], 0.2, 10**5, 0)).memory == 1
    true = np.array([emitter.channel(a) for a in emitter.amplitude(times, 0.6, 2.0, 1.0)])
    shots = np.where(np.arange(30) % 2, 10**6, 30)[:, None]
    fit = tj.fit_tensors(counts.measured(true[:30], 0.2, shots, 0))
    assert fit.memory > 1 and true_error(fit, true) < tj.diagnose(fit).error < 0.03


def test_measured_inputs_count_as_noisy_too():
    true = np.array([emitter.channel(a) for a in emitter.amplitude(0.2 * np.arange(201), 0.6, 2.0)])
    inputs, shots = 0.9 * INPUTS[[0, 2, 4, 5]] + 0.05 * np.eye(2), np.full((31, 1), 10**5)
    shots[0] = 1000
    data = counts.counts_of(true[:31], shots, 0, inputs)
    fit = tj.fit_tensors(tj.Maps.from_counts(data, GRID, inputs="measured"))
    assert fit.fit.misfit < 1.3 and true_error(fit, true[1:]) < tj.diagnose(fit).error < 0.2


@pytest.mark.slow
def test_two_qubits():
    rng = np.random.default_rng(2)
    step = expm(0.2 * plain.liouvillian(plain.random_hermitian(rng, 4), [np.eye(4, k=1)]))
    true = plain.maps([step], np.eye(1), 4, 200)[0]
    fit = tj.fit_tensors(counts.measured(true[:8], 0.2, 10**4, 0))
    assert fit.memory == 1 and 1 < tj.diagnose(fit).error / true_error(fit, true) < 10


def test_populations_that_seem_conserved_stay_physical_and_in_doubt():
    for seed in range(3):
        fit = tj.fit_tensors(counts.measured(dephasing(20), 0.2, 10**4, seed))
        late = tj.propagate(fit, INPUTS[4], 10**6, save_every=10**5).states
        assert np.linalg.eigvalsh(late).min() > -0.1
        assert true_error(fit, dephasing(64)) < tj.diagnose(fit, steps=64).error < 0.3
        assert tj.diagnose(fit).error > true_error(fit, dephasing(4000))


def test_simulated_tomography_keeps_its_weights_too():
    model, start = emitter.model(0.6, 2.0), np.diag([1.0, 0, 0, 0])
    fit = tj.fit_tensors(tj.simulate_tomography(model, start, GRID, 20, shots=10**4, key=0).maps)
    assert 0.6 < fit.fit.misfit < 1.4 and fit.memory > 1


@pytest.mark.slow
def test_counts_that_drift_warn_and_probabilities_have_no_weights():
    drift = 1 - 0.1 * np.random.default_rng(0).random(10)
    true = np.array([emitter.channel(0.9**k * drift[k - 1]) for k in range(1, 11)])
    data = counts.counts_of(true * np.ones((1, 1, 1)), 10**8, 0)
    with pytest.warns(tj.TTMWarning, match="within their shot noise"):
        tj.fit_tensors(tj.Maps.from_counts(data, GRID, inputs=INPUTS))
    maps = jax.jit(lambda data: tj.Maps.from_counts(data, GRID, inputs=INPUTS))(data / 1e8)
    assert not maps.covariance.any() and tj.fit_tensors(maps).fit.misfit is None


def test_weights_and_fits_survive_a_file(tmp_path):
    maps = counts.measured(dephasing(8), 0.2, 1000, 0)
    fit = tj.fit_tensors(maps)
    tj.save(tmp_path / "maps.h5", maps)
    tj.save(tmp_path / "fit.h5", fit)
    assert_allclose(tj.fit_tensors(tj.load(tmp_path / "maps.h5")).opening, fit.opening)
    assert tj.load(tmp_path / "fit.h5").fit.misfit == fit.fit.misfit


def test_a_map_that_is_lost_in_shot_noise_cannot_be_inverted():
    true = np.array([emitter.channel(0.6**k) for k in range(1, 21)])
    with pytest.raises(tj.TTMError, match="step [4-7] .* cannot be inverted"):
        counts.measured(true, 0.2, 10**4, 0).time_local()


def test_the_kernel_of_a_periodic_fit_is_that_of_its_process():
    data = plain.maps(plain.paper_propagators(), plain.PAPER_REFERENCE, 2, 12)
    grid = tj.Grid(np.pi / 5, period=5)
    fit = tj.fit_tensors(tj.Maps.from_superoperators(data, grid, stacking="column"))
    kernel = tj.memory_kernel(fit, order=1).array
    assert fit.fit.fitted
    assert_allclose(kernel[:, 1:], plain.tensors(data)[:, 1:] / grid.dt**2, atol=1e-11)
    with pytest.raises(tj.TTMError, match="Fit the maps again"):
        tj.memory_kernel(tj.Tensors(fit.array, grid, fit.status, opening=fit.opening))


@pytest.mark.filterwarnings("error::ttmjax.TTMWarning")
@pytest.mark.slow
def test_bands_on_the_kernel_cover_it():
    data, function = (
        counts.counts_of(dephasing(20), 10**4, 0),
        lambda m: kernel_of(tj.fit_tensors(m)),
    )
    bands = tj.bootstrap(function, data, GRID, inputs=INPUTS, samples=20)
    true = true_kernel()
    assert np.mean((bands.lower <= true) & (true <= bands.upper)) >= 0.8
    assert np.median(bands.upper - bands.lower) < 0.05


def test_a_beat_that_the_delays_are_too_short_to_show_is_within_the_error():
    times = 0.2 * np.arange(1, 257)
    true = np.array([emitter.channel(a) for a in np.exp((3j - 0.025) * times)])
    true[:, [1, 2], [1, 2]] *= np.cos(0.06 * times)[:, None]
    fit = tj.fit_tensors(counts.measured(true[:20], 0.2, 1000, 0))
    assert 0.3 < true_error(fit, true) < tj.diagnose(fit, steps=256).error
    assert tj.diagnose(fit, steps=32).error < 0.3
