import counts
import emitter
import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
from emitter import LOWER, ONE, VACUUM
from numpy.testing import assert_allclose
from plain import X, Z
from scipy.integrate import quad
from scipy.linalg import expm

import ttmjax as tj
from ttmjax._workflows.generator import from_model

GRID, UP = tj.Grid(0.1), np.diag([1.0, 0])


def maps_of(found, times):
    return np.array([expm(np.asarray(found.generator) * t) @ found.slip for t in times])


def distance(maps, true):
    """The largest trace norm between their outputs, over the six Pauli states."""
    starts = np.array([plain.vec(state) for state in counts.design(1)[0]]).T
    outputs = ((maps - true) @ starts).swapaxes(1, 2).reshape(-1, 2, 2)
    return abs(np.linalg.eigvalsh(outputs)).sum(axis=1).max()


def in_a_bath(H, coupling, reorganization, cutoff, temperature):
    density = tj.densities.DrudeLorentz(reorganization, cutoff)
    return tj.Model(H, baths=[tj.Bath(coupling, density, temperature)])


@pytest.mark.filterwarnings("error::ttmjax.TTMWarning")
@pytest.mark.parametrize(
    "parameters, frequency, dt",
    [((0.2, 1, 0), 0, 0.1), ((0.24, 1, 0), 0, 1e-4), ((1, 1, 2), 0, 50), ((0.1, 1, 0.3), 300, 1)],
)
def test_an_emitter_has_the_closed_form(parameters, frequency, dt):
    found = tj.effective_generator(emitter.model(*parameters, frequency), tj.Grid(dt))
    (slow, _), (weight, _) = emitter.poles(*parameters)
    assert_allclose(found.rates, [-2 * slow.real, 0, 0], atol=1e-9)
    assert_allclose(found.jumps[0], LOWER, atol=1e-8)
    assert_allclose(found.hamiltonian, (slow.imag - frequency) * Z / 2, atol=1e-9)
    assert_allclose(found.slip, emitter.channel(weight), atol=1e-7)
    times = found.delay + np.append(np.linspace(0, 20, 41), [100, 1000])
    amplitudes = emitter.amplitude(times, *parameters) * np.exp(-1j * frequency * times)
    error = distance(maps_of(found, times), np.array([*map(emitter.channel, amplitudes)]))
    assert error < found.error < min(1e-6, 10 * error)


def test_a_lindblad_model_is_its_own_generator_at_an_exceptional_point():
    cascade = [np.diag(row, 1) for row in np.eye(3)]
    found = tj.effective_generator(tj.Model(np.zeros((4, 4)), cascade, dims=(4, 1)), GRID)
    assert found.delay == 0 and found.error < 1e-10
    assert_allclose(found.generator, plain.liouvillian(np.zeros((4, 4)), cascade), atol=1e-10)
    assert_allclose(found.slip, np.eye(16), atol=1e-10)


def test_it_prints_and_becomes_a_model():
    found = tj.effective_generator(emitter.model(0.2), GRID)
    assert "rate 0.2          [[0, 1], [0, 0]]" in str(found) and "delay" in str(found)
    generator = plain.liouvillian(np.zeros((2, 2)), [0.2**0.5 * LOWER])
    assert_allclose(tj.liouvillian(found.to_model()), generator, atol=1e-9)


def test_a_weak_bath_gives_the_golden_rule_and_the_lamb_shift():
    found = tj.effective_generator(in_a_bath(Z / 2, X, 1e-4, 2.0, 1.0), GRID)
    spectrum = lambda w: 2 * 4e-4 * w / (4 + w**2) / -np.expm1(-w)
    even = lambda w: (spectrum(w) + spectrum(-w)) / (w + 1)
    principal = quad(even, 1e-9, 50, weight="cauchy", wvar=1)[0]
    shift = -(principal + quad(lambda w: even(w) / (w - 1), 50, 700)[0]) / np.pi
    assert found.generator[3, 0].real == pytest.approx(spectrum(1), rel=3e-3)
    assert found.generator[0, 3].real == pytest.approx(spectrum(-1), rel=3e-3)
    assert 2 * found.hamiltonian[0, 0].real - 1 == pytest.approx(shift, rel=3e-3)
    with pytest.raises(tj.TTMError, match="negative rate"):  # no secular approximation is made
        found.to_model()


@pytest.mark.filterwarnings("ignore:Only some of the slow modes")
@pytest.mark.parametrize(
    "model", [in_a_bath((Z + X) / 2, Z, 0.5, 2, 1), in_a_bath(Z / 2 + X / 10, Z / 2, 1, 1, 2)]
)
def test_a_strong_bath_is_reproduced_after_the_delay(model):
    found, errors = tj.effective_generator(model, GRID), []
    grid = tj.Grid(float(found.delay) / 4)
    for start in (UP, (ONE + X) / 2):
        states = tj.solve(model, start, grid, 150, tol=3e-6).states
        predicted = maps_of(found, grid.time(np.arange(151))) @ plain.vec(start)
        predicted = np.array([*map(plain.unvec, predicted)])
        errors.append(plain.trace_distance(predicted[4:], states[4:]))
        assert plain.trace_distance(predicted[:1], states[:1]) > 1e-3
    print(max(errors), found.error, found.delay)
    assert max(errors) < found.error < min(1e-4, 30 * max(errors))


@pytest.mark.parametrize("transient", [0, 3])
def test_under_a_drive_it_holds_at_whole_periods(transient):
    grid, tau = tj.Grid(np.pi / 5, 5, transient), plain.PAPER_REFERENCE
    found = tj.effective_generator(tj.models.two_qubits()[0], grid, reference=tau)
    true = plain.maps(plain.paper_propagators(), tau, 2, 300)[0, 4::5]
    first = round(float(found.delay) / np.pi)
    error = distance(maps_of(found, np.pi * np.arange(first, 61)), true[first - 1 :])
    assert error < found.error < min(1e-6, 10 * error)
    tensors = tj.model_tensors(tj.models.two_qubits()[0], tau, grid, 80)
    assert_allclose(tj.effective_generator(tensors).generator, found.generator, atol=1e-6)


def test_tensors_give_it_within_their_own_error():
    grid, times = tj.Grid(0.5), 0.5 * np.arange(1, 401)
    true = np.array([*map(emitter.channel, emitter.amplitude(times, 0.2, 1, 0.1))])
    maps = tj.Maps.from_superoperators(true[:30], grid, stacking="column")
    noisy = tj.fit_tensors(counts.measured(true[:40], 0.5, 10**6, 0))
    rate = -2 * emitter.poles(0.2, 1, 0.1)[0][0].real
    for tensors, most in (
        (tj.transfer_tensors(maps), 0.03),
        (tj.fit_tensors(maps), 1e-6),
        (noisy, 0.1),
    ):
        found = tj.effective_generator(tensors)
        late = times >= found.delay
        assert distance(maps_of(found, times[late]), true[late]) < found.error < most
        assert found.rates[0] == pytest.approx(rate, abs=most / 5) and found.plan is None
    with pytest.raises(tj.TTMError, match="tensors' own error"):
        tj.effective_generator(noisy, tol=1e-6)


@pytest.mark.parametrize("parameters", [(1.0, 1.0), (0.25, 1.0), (0.2, 0.0)])
def test_modes_that_are_not_separated_are_refused(parameters):
    model = emitter.model(*parameters)
    with pytest.raises(tj.TTMError, match="not separated"):
        tj.effective_generator(model, GRID, reference=VACUUM)
    found = tj.effective_generator(model, GRID, reference=VACUUM, throw=False)
    assert found.status == tj.Status.NO_GENERATOR and np.isnan(found.rates).all()


def test_a_splitting_too_fine_for_a_short_window_is_not_missed():
    # A qubit at 5 GHz lives for 1 ms. A slower fluctuator splits its line, so cos(2χt) remains.
    H, jumps = 15.7 * np.kron(Z, ONE), [1e-3 * np.kron(LOWER, ONE), 3e-4 * np.kron(ONE, X)]
    of = lambda chi: tj.Model(H + chi * np.kron(Z, Z), jumps, dims=(2, 2))
    split, single = (tj.effective_generator(of(chi), GRID, 1e-5, throw=False) for chi in (1e-7, 0))
    assert split.status in (tj.Status.NO_GENERATOR, tj.Status.TOLERANCE_NOT_MET)
    assert single.status == tj.Status.OK
    assert_allclose(single.rates, [1e-6, 0, 0], atol=1e-11)


def test_a_tie_among_the_faster_modes_warns():
    times = 0.2 * np.arange(1, 21)
    beats = np.exp(-times) * np.cos(2 * times)
    bloch = [np.diag([1, b, b, np.exp(-t / 20)]) for b, t in zip(beats, times, strict=True)]
    tensors = tj.fit_tensors(tj.Maps.from_pauli_transfer(bloch, tj.Grid(0.2)))
    with pytest.warns(tj.TTMWarning, match="Only some of the slow modes"):
        found = tj.effective_generator(tensors)
    assert_allclose(found.generator @ plain.vec(Z), -plain.vec(Z) / 20, atol=1e-9)


def test_an_ambiguous_logarithm_is_refused():
    flip = tj.Maps.from_pauli_transfer([np.diag([1, -0.9, -0.9, 0.9])], GRID)
    with pytest.raises(tj.TTMError, match="logarithm is ambiguous"):
        tj.effective_generator(tj.transfer_tensors(flip))


def driven_emitter(coupling, drive):
    exchange = np.kron(LOWER, LOWER.T) + np.kron(LOWER.T, LOWER)
    H = coupling * exchange + drive * np.kron(X, ONE) + 0.1 * np.kron(Z, ONE)
    return H, [np.kron(ONE, LOWER)]


def by_eigenvectors(point):
    """The generator and slip from the four slowest modes of the joint Liouvillian."""
    values, right = np.linalg.eig(plain.liouvillian(*driven_emitter(*point)))
    slow, units = np.argsort(-values.real)[:4], np.eye(4).reshape(4, 2, 2).swapaxes(1, 2)
    shown = np.array([plain.vec(plain.reduce(plain.unvec(v), 2)) for v in right.T[slow]]).T
    shares = np.linalg.inv(right)[slow] @ np.array([plain.vec(np.kron(u, VACUUM)) for u in units]).T
    return np.stack([shown * values[slow] @ np.linalg.inv(shown), shown @ shares])


def test_derivatives_through_a_plan_also_where_they_break_a_symmetry():
    model = lambda point: tj.Model(*driven_emitter(*point), dims=(2, 2))
    plan = tj.effective_generator(model([0.15, 0.0]), GRID).plan

    def results(point):
        found = tj.effective_generator(model(point), GRID, plan=plan, reference=VACUUM)
        both = jnp.stack([found.generator, found.slip])
        return jnp.stack([both.real, both.imag]), found.status

    slopes = jax.jit(jax.jacfwd(results, has_aux=True))
    for point in np.array([[0.16, 0.05], [0.15, 0.0]]):
        (real, imag), status = slopes(point)
        steps = 1e-5 * np.eye(2)
        true = [(by_eigenvectors(point + h) - by_eigenvectors(point - h)) / 2e-5 for h in steps]
        assert status == 0
        assert_allclose(real + 1j * imag, np.stack(true, axis=-1), atol=1e-5)
    assert slopes(np.array([0.15, 30.0]))[1] == tj.Status.TOLERANCE_NOT_MET


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_gradient_of_a_rate_by_temperature():
    model = lambda temperature: in_a_bath(Z / 2, X, 0.02, 2.0, temperature)
    plan = tj.effective_generator(model(1.0), GRID).plan
    rate = lambda temperature: tj.effective_generator(model(temperature), GRID, plan=plan).rates[0]
    ends = [tj.effective_generator(model(t), GRID, tol=1e-5).rates[0] for t in (0.98, 1.02)]
    assert float(jax.grad(rate)(1.0)) == pytest.approx(float(ends[1] - ends[0]) / 0.04, rel=2e-3)


def test_a_time_limit_gives_the_best_so_far():
    model = emitter.model(0.1, 1, 0.3, 3000)
    found = tj.effective_generator(model, GRID, reference=VACUUM, max_seconds=1e-9, throw=False)
    assert found.status == tj.Status.TOLERANCE_NOT_MET and found.error > 1e-6


def test_refusals():
    model, call = emitter.model(0.2), tj.effective_generator
    maps = tj.dynamical_maps(model, VACUUM, GRID, 60)
    large = tj.Model(np.diag(np.arange(300.0)), dims=(300, 1))
    single = tj.Model(Z, [LOWER], dims=(2, 1), precision="single")
    for message, refused in {
        "300 levels would need": lambda: call(large, GRID),
        "fit_tensors": lambda: call(maps),
        "Grid": lambda: call(model),
        "evenly spaced": lambda: call(model, tj.Grid.from_times([0, 1, 3])),
        "single precision": lambda: call(single, GRID),
        "own grid": lambda: call(tj.transfer_tensors(maps), GRID),
        "not made by": lambda: call(model, GRID, plan=tj.Plan(1e-6, 0, 1, 0, 1e-9, True)),
        "cannot run under jit": lambda: jax.eval_shape(call, model, GRID),
    }.items():
        with pytest.raises(tj.TTMError, match=message):
            refused()


@pytest.mark.slow
def test_an_echo_from_a_distant_mirror_leaves_no_generator(monkeypatch):
    """The emitter decays into a chain, and gets its photon back long after."""
    monkeypatch.setattr(from_model, "_LONGEST", 192)
    sites, chain = np.eye(51), np.diag([0] + [1.0] * 49, 1)
    H = np.kron(ONE, chain) + 0.3 * np.kron(LOWER.T, np.outer(sites[0], sites[1]))
    leak = 0.4 * np.kron(ONE, np.outer(sites[0], sites[-1]))
    model = tj.Model(H + H.T, [leak], dims=(2, 51))
    found = tj.effective_generator(model, GRID, tol=1e-2, reference=np.diag(sites[0]), throw=False)
    assert found.status != tj.Status.OK
