import heom_maps
import jax
import numpy as np
import plain
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import ttmjax as tj

PAPER_GRID = tj.Grid(np.pi / 5, period=5)
STATIONARY = tj.Grid(0.5)
TRACE = plain.vec(np.eye(2))


def wrap(data, grid=STATIONARY, **options):
    return tj.Maps.from_superoperators(data, grid, stacking="column", **options)


def noisy(data, size=1e-4, seed=0):
    return data + np.random.default_rng(seed).normal(scale=size, size=data.shape)


def damped(seed, length, d=2, e=2, starts=1, transient=0, damping=0.5):
    """Maps of a random model, and a run from a correlated state."""
    rng = np.random.default_rng(seed)
    steps = plain.random_propagators(rng, d, e, starts, damping=damping)
    data = plain.maps(steps, plain.random_state(rng, e), d, length, transient)
    return data, plain.evolve(steps, plain.random_state(rng, d * e), d, 200, transient)


def run_error(tensors, exact, known=None):
    history = exact[: known or tensors.memory]
    states = plain.recur(tensors.array, history, len(exact) - 1, tensors.grid.transient)
    return plain.trace_distance(states, exact)


def trace_defect(tensors):
    rows = TRACE @ np.asarray(tensors.array)
    return max(abs(rows[:, 0] - TRACE).max(), abs(rows[:, 1:]).max(initial=0))


@pytest.fixture(scope="module")
def paper():
    steps = plain.paper_propagators()
    fit = tj.fit_tensors(wrap(plain.maps(steps, plain.PAPER_REFERENCE, 2, 12), PAPER_GRID))
    return steps, fit


def test_paper_model_from_a_correlated_start(paper):
    steps, fit = paper
    exact = plain.evolve(steps, plain.PAPER_STATE, 2, 500)
    assert fit.fit.fitted and fit.array.shape == (5, 6, 4, 4)
    assert fit.fit.error < 1e-11 and fit.fit.plain_error > 1e-3
    assert trace_defect(fit) < 1e-14
    assert plain.trace_distance(tj.propagate(fit, exact[:13], 500).states, exact) < 1e-10
    for known in (6, 7, 9):
        assert run_error(fit, exact, known) < 1e-10


def test_one_state_takes_its_first_steps_from_the_maps(paper):
    steps, fit = paper
    state = plain.random_state(np.random.default_rng(0), 2)
    exact = plain.evolve(steps, np.kron(state, plain.PAPER_REFERENCE), 2, 500)
    states = jax.jit(lambda tensors: tj.propagate(tensors, state, 500).states)(fit)
    assert plain.trace_distance(states, exact) < 1e-10
    with pytest.raises(tj.TTMError, match="at least 6 states"):
        tj.propagate(fit, exact[:3], 500)


def long_time_errors(known, true, dt):
    """The plain tensors' true error, the fit's, and the fit's own estimate."""
    maps = wrap(known, tj.Grid(dt))
    fit = tj.fit_tensors(maps)
    truncated = heom_maps.true_errors(heom_maps.plain_tensors(maps.array[0]), None, true)
    fitted = heom_maps.true_errors(fit.array[0], fit.opening, true)
    return truncated.max(), fitted.max(), float(tj.diagnose(fit, steps=len(true)).error)


def test_heom_maps():
    baths = [(0.25, 0.05, 1.0), (0.5, 0.2, 0.0), (1.0, 0.1, 1.0)]
    families = [
        heom_maps.spin_boson((bias * plain.Z + plain.X) / 2, coupling, cutoff, 1, 1, 6, 0.2, 500)
        for cutoff, coupling, bias in baths
    ]
    clean = np.array([long_time_errors(true[:40], true, 0.2) for true in families])
    assert np.median(clean[:, 0] / clean[:, 1]) > 50
    for true in families:
        for seed in range(3):
            truncated, fitted, estimate = long_time_errors(noisy(true[:40], seed=seed), true, 0.2)
            assert fitted < min(truncated, 0.05, estimate)


@pytest.mark.filterwarnings("ignore:The plain tensors are unstable")
def test_estimates_on_drawn_heom_maps():
    samples = (heom_maps.measured(s, *heom_maps.drawn_run(s, 1500)) for s in range(1, 33, 2))
    _, true, estimate = np.array([long_time_errors(s.known, s.true, s.dt) for s in samples]).T
    ratios = (estimate / true)[np.isfinite(estimate) & (true > 1e-8)]
    assert np.isfinite(estimate).mean() >= 0.8 and ratios.min() >= 1 and np.median(ratios) < 30


@pytest.mark.parametrize("length", [12, 20])
def test_a_cold_slow_bath_is_not_vouched_for(length):
    true = heom_maps.spin_boson(plain.Z / 4 + plain.X / 2, 0.25, 0.25, 0.1, 3, 4, 0.25, 2000)
    _, error, estimate = long_time_errors(true[:length], true, 0.25)
    assert error <= estimate


def test_maps_that_are_too_short_to_tell_say_so():
    true = heom_maps.spin_boson(plain.Z / 4 + plain.X / 2, 0.05, 0.2, 0.1, 1, 4, 0.1, 12)
    report = tj.diagnose(tj.fit_tensors(wrap(noisy(true), tj.Grid(0.1))))
    assert report.error == np.inf and report.doubt in str(report) and report.doubt


def test_the_maps_own_drift_counts_in_the_estimate():
    # As a path integral's maps, these lose trace steadily and are not quite positive.
    true = heom_maps.spin_boson(plain.X, 0.1, 2.5, 1, 1, 4, 0.25, 100)
    drifting = true * (1 - 4e-6 * np.arange(1, 101))[:, None, None]
    drifting[0, 1:3] *= 1.003
    fit = tj.fit_tensors(wrap(drifting[:20], tj.Grid(0.25)))
    error = heom_maps.true_errors(fit.array[0], fit.opening, drifting).max()
    assert fit.keeps_trace and 3e-4 < error <= tj.diagnose(fit, steps=100).error < 0.01


@pytest.mark.parametrize("period, transient", [(3, 0), (2, 3)])
@pytest.mark.parametrize("seed", range(3))
def test_the_estimate_of_a_periodic_fit(period, transient, seed):
    data, _ = damped(seed, 200, e=3, starts=period + transient, transient=transient, damping=0.3)
    fit = tj.fit_tensors(wrap(noisy(data[:, :24], 1e-6), tj.Grid(0.5, period, transient)))
    exact = np.array([np.diag([1.0, 0]), *map(plain.unvec, data[0, :, :, 0])])
    error = run_error(fit, exact, 25)
    assert error <= tj.diagnose(fit, steps=200).error <= 300 * error


def test_a_fits_estimate_survives_tracing_and_counts_a_correlated_history():
    data, exact = damped(0, 30, e=3, damping=0.3)
    fit = tj.fit_tensors(wrap(noisy(data, 1e-6)))
    eager = tj.diagnose(fit, history=exact[:31], steps=200).error
    traced = jax.jit(lambda fit: tj.diagnose(fit, history=exact[:31], steps=200).error)(fit)
    assert traced == pytest.approx(float(eager), rel=1e-3) and run_error(fit, exact, 31) <= eager


@pytest.mark.parametrize("d, period, transient", [(2, 1, 0), (3, 1, 0), (2, 3, 0), (2, 2, 3)])
def test_a_finite_environment_has_an_exact_recursion(d, period, transient):
    data, exact = damped(1, 20, d, starts=period + transient, transient=transient)
    fit = tj.fit_tensors(wrap(data, tj.Grid(0.5, period, transient)))
    assert fit.fit.fitted and fit.memory < 12
    assert run_error(fit, exact) < 1e-8


def test_an_undamped_environment_is_fitted_where_truncation_diverges():
    data, exact = damped(2, 20, damping=0)
    assert run_error(tj.fit_tensors(wrap(data)), exact) < 1e-7
    assert run_error(tj.Tensors(plain.tensors(data), STATIONARY, 0), exact, 21) > 1


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("length", [10, 30])
def test_noise_neither_diverges_nor_spoils_the_trace(seed, length):
    data, _ = damped(seed, 300, e=3)
    maps = wrap(noisy(data[:, :length], seed=seed))
    fit = tj.fit_tensors(maps)
    state = np.diag([1.0, 0.0])
    exact = np.array([state, *map(plain.unvec, data[0] @ plain.vec(state))])
    truncated = tj.Tensors(plain.tensors(maps.array), STATIONARY, 0)
    assert trace_defect(fit) < 1e-14
    assert run_error(fit, exact, length + 1) <= 2 * run_error(truncated, exact, length + 1)


@pytest.mark.parametrize("noise", [0, 1e-4])
def test_pure_dephasing_keeps_its_populations(noise):
    times = np.arange(1, 301)
    coherence = 0.97**times * np.cos(0.4 * times)
    data = np.array([np.diag([1, c, c, 1]) for c in coherence])
    fit = tj.fit_tensors(wrap(noisy(data[:30], noise)))
    state = np.array([[0.7, 0.4], [0.4, 0.3]])
    exact = np.array([state, *map(plain.unvec, data @ plain.vec(state))])
    assert fit.fit.fitted
    assert run_error(fit, exact) < 1e-12 + 10 * noise


@pytest.mark.parametrize("rate", [1e-6, 1e-2])
def test_a_trace_lost_by_design_is_not_restored(rate):
    rng = np.random.default_rng(3)
    leak = np.kron(np.diag([1, np.exp(-rate)]), np.eye(2))
    steps = [np.kron(leak, leak) @ plain.random_propagators(rng, 2, 2, damping=0.5)[0]]
    fit = tj.fit_tensors(wrap(plain.maps(steps, np.eye(2) / 2, 2, 20)))
    exact = plain.evolve(steps, plain.random_state(rng, 4), 2, 300)
    assert fit.fit.fitted and 1 - np.trace(exact[-1]).real > 10 * rate
    assert run_error(fit, exact) < 1e-8


def test_a_solvers_drift_of_the_trace_is_removed():
    data, _ = damped(4, 20)
    drift = 1 + 1e-5 * np.arange(1, 21)
    assert trace_defect(tj.fit_tensors(wrap(data * drift[:, None, None]))) < 1e-14


def markovian(length):
    step = expm(0.3 * plain.liouvillian(plain.X, [np.array([[0, 1], [0, 0]])]))
    return np.array([[np.linalg.matrix_power(step, k) for k in range(1, length + 1)]])


@pytest.mark.parametrize(
    "data, grid",
    [
        (markovian(20), STATIONARY),
        (markovian(1), STATIONARY),
        (damped(5, 4, damping=3)[0], STATIONARY),
        (damped(5, 6, starts=7, transient=6)[0], tj.Grid(0.5, transient=6)),
        (np.zeros((1, 10, 4, 4)), STATIONARY),
        (markovian(10) * 1.2 ** np.arange(1, 11)[:, None, None], STATIONARY),
    ],
    ids=["no memory", "one step", "short", "long transient", "zero", "growing"],
)
def test_fallback_is_the_plain_tensors(data, grid):
    fit = tj.fit_tensors(wrap(data, grid))
    assert not fit.fit.fitted and fit.opening is None
    assert fit.fit.error == fit.fit.plain_error
    assert_allclose(fit.array, plain.tensors(data, grid.transient), atol=1e-13)


def test_plain_error_is_that_of_the_held_back_fifth():
    data, _ = damped(6, 20)
    weights, maps = plain.tensors(data[:, :16])[0], list(data[0, :16])
    for _ in range(4):
        maps.append(sum(weights[lag] @ maps[-1 - lag] for lag in range(16)))
    assert tj.fit_tensors(wrap(data)).fit.plain_error == pytest.approx(abs(maps - data[0]).max())


def test_single_precision_stays_single():
    data, exact = damped(1, 20, damping=0.1)
    fit = tj.fit_tensors(wrap(data, precision="single"))
    assert fit.fit.fitted and fit.array.dtype == fit.opening.dtype == np.complex64
    assert run_error(fit, exact) < 1e-3


def test_refusals():
    maps = wrap(markovian(10))
    with pytest.raises(tj.TTMError, match="cannot be traced"):
        jax.eval_shape(tj.fit_tensors, maps)
    with pytest.raises(tj.TTMError, match="must be a Maps"):
        tj.fit_tensors(maps.array)
    with pytest.raises(tj.TTMError, match="batch"):
        tj.fit_tensors(jax.tree.map(lambda leaf: np.stack([leaf, leaf]), maps))
    with pytest.raises(tj.TTMError, match="NaN"):
        tj.fit_tensors(tj.Maps(maps.array * np.nan, maps.grid, maps.status, 0.0))
    with pytest.raises(tj.TTMError, match="evenly spaced"):
        tj.fit_tensors(wrap(np.repeat(markovian(2), 2, axis=0), tj.Grid.from_times([0, 1, 3])))


def test_a_rough_fit_of_driven_maps_read_as_stationary_warns():
    # One start of the paper's model: its maps obey an exact recursion only without the noise.
    data = plain.maps(plain.paper_propagators(20), plain.PAPER_REFERENCE, 2, 100)[0]
    noisy = data + 1e-6 * np.random.default_rng(0).normal(size=data.shape)
    with pytest.warns(UserWarning, match="driven"):
        tensors = tj.fit_tensors(
            tj.Maps.from_superoperators(noisy, tj.Grid(0.1), stacking="column")
        )
    assert f"error={float(tensors.fit.error):.2g}," in repr(tensors.fit)
