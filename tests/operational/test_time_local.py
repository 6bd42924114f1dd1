import emitter
import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import ttmjax as tj

GRID, TIMES = tj.Grid(0.1), 0.1 * np.arange(61)


def wrap(data, grid=GRID, **options):
    return tj.Maps.from_superoperators(np.array(data), grid, stacking="column", **options)


def damping(amplitudes):
    return wrap([emitter.channel(amplitude) for amplitude in amplitudes[1:]])


@pytest.mark.parametrize("parameters", [(0.2, 1.0, 0.0), (1.0, 1.0, 2.0)])
def test_an_emitter_has_the_closed_form_in_each_step(parameters):
    form = tj.dynamical_maps(emitter.model(*parameters), emitter.VACUUM, GRID, 60).time_local()
    amplitudes = emitter.amplitude(TIMES, *parameters)
    exponents = np.log(amplitudes[1:] / amplitudes[:-1]) / 0.1
    rates, largest = -2 * exponents.real, abs(form.rates).argmax(axis=1)
    assert_allclose(form.times, TIMES[1:] - 0.05)
    assert_allclose(form.rates, -np.sort(-np.outer(rates, [1, 0, 0])), atol=1e-10)
    assert_allclose(form.jumps[np.arange(60), largest] - emitter.LOWER, 0, atol=1e-8)
    assert_allclose(form.hamiltonian, exponents.imag[:, None, None] * plain.Z / 2, atol=1e-10)
    assert form.negativity == pytest.approx(-0.1 * rates.clip(max=0).sum(), abs=1e-9)
    tilts, left = np.linspace(0, 1, 1001)[:, None], abs(amplitudes) ** 2
    backflows = np.diff(np.sqrt(tilts * left + (1 - tilts) * left**2)).clip(0).sum(axis=1)
    assert form.backflow()[0] == pytest.approx(backflows.max(), abs=1e-6)
    assert (form.negativity > 0.01) == (parameters[0] == 1)


def test_the_form_of_three_levels_gives_back_the_maps_on_uneven_times():
    rng, times = np.random.default_rng(0), np.array([0, 0.1, 0.35, 0.4, 0.7])
    H, jumps = plain.random_hermitian(rng, 6), [plain.random_matrix(rng, 6)]
    model, tau = tj.Model(H, jumps, dims=(3, 2)), plain.random_state(rng, 2)
    maps = tj.dynamical_maps(model, tau, tj.Grid.from_times(times), 6)
    form, product = maps.time_local(), np.eye(9)
    assert form.rates.shape == (4, 8) and abs(form.loss).max() < 1e-10
    for k, width in enumerate(np.diff(times)):
        parts = [plain.liouvillian(np.zeros((3, 3)), [jump]) for jump in form.jumps[k]]
        generator = plain.liouvillian(form.hamiltonian[k]) + np.tensordot(form.rates[k], parts, 1)
        product, flat = expm(width * generator) @ product, form.jumps[k].reshape(8, 9)
        assert_allclose(generator, form.generator[k], atol=1e-10)
        assert_allclose(product, maps.array[0, k], atol=1e-10)
        assert_allclose(flat @ flat.conj().T, np.eye(8), atol=1e-12)
        assert_allclose(flat[:, ::4].sum(axis=1), 0, atol=1e-12)


def test_an_exceptional_point_and_a_loss_of_trace():
    cascade = [np.diag([1.0, 0], 1), np.diag([0, 1.0], 1)]
    generator = plain.liouvillian(np.zeros((3, 3)), cascade) - 0.3 * np.eye(9)
    form = wrap([expm(0.1 * k * generator) for k in range(1, 5)]).time_local()
    assert_allclose(form.rates - np.eye(8)[:2].sum(axis=0), 0, atol=1e-11)
    assert_allclose(form.loss - 0.3 * np.eye(3), 0, atol=1e-11)


def test_the_backflow_finds_a_pair_that_lies_on_no_axis():
    rng, beats = np.random.default_rng(1), 0.8 + 0.2 * np.cos(2 * TIMES)
    turn = expm(plain.liouvillian(plain.random_hermitian(rng, 2)))
    bloch = [np.diag([1, beat, 0.6**t, 0.6**t]) for beat, t in zip(beats, TIMES, strict=True)]
    data = tj.Maps.from_pauli_transfer(bloch, GRID).array[0] @ turn
    value, pair = wrap(data).time_local().backflow()
    assert value == pytest.approx(np.diff(beats).clip(0).sum(), rel=1e-6)
    assert_allclose(abs(turn @ plain.vec(pair[0] - pair[1])), [0, 1, 1, 0], atol=1e-3)


def test_a_map_that_cannot_be_inverted_is_named():
    maps = damping(1 - np.arange(61) / 60)
    with pytest.raises(tj.TTMError, match=r"step 60 \(t = 6\) cannot be inverted"):
        maps.time_local()
    form = maps.time_local(throw=False)
    assert form.status == tj.Status.NO_GENERATOR and "NO_GENERATOR" in repr(form)
    assert np.isfinite(form.rates[:-1]).all() and np.isnan(form.rates[-1]).all()


def test_an_amplitude_that_passes_through_zero_is_named():
    amplitudes = emitter.amplitude(TIMES, 1.0).real
    crossings = np.flatnonzero(amplitudes[1:] * amplitudes[:-1] < 0)
    with pytest.warns(tj.TTMWarning, match=f"{crossings[0]}, {crossings[1]}.*no real logarithm"):
        form = damping(amplitudes).time_local()
    assert np.flatnonzero(np.isnan(form.rates[:, 0])).tolist() == crossings.tolist()
    rates = -20 * np.diff(np.log(abs(amplitudes)))
    rates[crossings] = np.nan
    assert_allclose(tj.plot.rates(form).lines[0].get_ydata(), rates, atol=1e-8)


def test_derivatives_pass_the_degenerate_rates():
    generator = plain.liouvillian(plain.Z, [emitter.LOWER])

    def results(scale):
        step = jax.scipy.linalg.expm(0.1 * scale * generator)
        form = tj.Maps.from_superoperators(step[None], GRID, stacking="column").time_local()
        return jnp.stack(
            [form.rates[0, 0], form.hamiltonian[0, 0, 0].real, form.jumps[0, 0, 0, 1].real]
        )

    assert_allclose(jax.jacrev(results)(0.7), [1, 1, 0], atol=1e-9)


def test_single_precision_stays_single():
    form = wrap([emitter.channel(0.9)], precision="single").time_local()
    assert form.rates.dtype == np.float32 and form.jumps.dtype == np.complex64
    assert form.rates[0, 0] == pytest.approx(-20 * np.log(0.9), rel=1e-4)


def test_an_aliased_frequency_is_not_taken_for_memory_in_silence():
    transmon = tj.Model(np.diag([0, 5, 9.8]), [0.1 * np.diag([1, 2**0.5], 1)], dims=(3, 1))
    maps = lambda dt: tj.dynamical_maps(transmon, [[1]], tj.Grid(dt), 4)
    with pytest.warns(tj.TTMWarning, match="Bohr frequency"):
        maps(0.5).time_local()
    assert maps(0.1).time_local().rates[:, 0] == pytest.approx(0.03)
