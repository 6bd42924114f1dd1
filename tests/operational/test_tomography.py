"""Maps from trajectories, from a user's solver and from counts, and their error bands."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
import qutip
from numpy.testing import assert_allclose
from qiskit import quantum_info as qi
from scipy.linalg import expm

import ttmjax as tj

GRID = tj.Grid(0.5)
KETS = np.array([[1, 0], [0, 1], [0.5**0.5, 0.5**0.5], [0.5**0.5, 0.5**0.5 * 1j]])
INPUTS = np.einsum("ia,ib->iab", KETS, KETS.conj())


def true_maps(d=2, starts=1, length=3):
    propagators = plain.random_propagators(np.random.default_rng(1), d, 2, starts)
    return plain.maps(propagators, np.diag([0.7, 0.3]), d, length)


def trajectories(maps, inputs):
    runs = lambda family, x: [x, *(plain.unvec(m @ plain.vec(x)) for m in family)]
    return np.array([[runs(family, x) for x in inputs] for family in maps])


def probabilities(states):
    """Born's rule, in the documented order of settings and outcomes."""
    qubits = states.shape[-1].bit_length() - 1
    projectors = [
        [
            functools.reduce(
                np.kron, [(np.eye(2) + s * p) / 2 for s, p in zip(signs, paulis, strict=True)]
            )
            for signs in itertools.product((1, -1), repeat=qubits)
        ]
        for paulis in itertools.product((plain.X, plain.Y, plain.Z), repeat=qubits)
    ]
    return np.einsum("soab,...ba->...so", projectors, states).real.clip(0, 1)


MAPS = true_maps()
STATES = trajectories(MAPS, INPUTS)[0]
CHANCES = probabilities(STATES)


@pytest.mark.parametrize("d, starts, count", [(2, 1, 4), (2, 3, 7), (3, 2, 9)])
@pytest.mark.parametrize("draw", [plain.random_state, plain.random_matrix])
def test_any_complete_inputs_give_the_maps(d, starts, count, draw):
    rng, expected = np.random.default_rng(2), true_maps(d, starts)
    states = [trajectories([m], [draw(rng, d) for _ in range(count)])[0] for m in expected]
    maps = tj.Maps.from_trajectories(states, tj.Grid(0.5, starts))
    assert_allclose(maps.array, expected, atol=1e-11)


def test_overcomplete_noisy_data_is_fitted_by_least_squares():
    rng = np.random.default_rng(3)
    states = trajectories(MAPS, [plain.random_state(rng, 2) for _ in range(9)])[0]
    states[:, 1] += [1e-3 * plain.random_hermitian(rng, 2) for _ in states]
    before, after = ([plain.vec(state) for state in states[:, k]] for k in (0, 1))
    expected = np.linalg.lstsq(before, after)[0].T
    assert_allclose(tj.Maps.from_trajectories(states, GRID).array[0, 0], expected, atol=1e-12)


def test_a_first_step_that_does_nothing_is_kept():
    states = np.concatenate([STATES[:, :1], STATES], axis=1)
    assert_allclose(tj.Maps.from_trajectories(states, GRID).array[:, 1:], MAPS, atol=1e-12)


def test_qutip_results_and_kets():
    H, times = qutip.sigmax() + 2 * qutip.sigmay(), 0.5 * np.arange(3)
    results = [qutip.sesolve(H, qutip.Qobj(ket), times) for ket in KETS]
    expected = [expm(t * plain.liouvillian(H.full())) for t in times[1:]]
    assert_allclose(tj.Maps.from_trajectories(results, GRID).array[0], expected, atol=1e-5)
    with pytest.raises(tj.TTMError, match="time step of 0.5"):
        tj.Maps.from_trajectories(results, tj.Grid(0.25))


NEARLY_PLANAR = [*INPUTS[:3], INPUTS[2] + 1e-7 * plain.Y]


@pytest.mark.parametrize(
    "states, message",
    [
        (STATES[:3], "not informationally complete.*rank 3"),
        (STATES[[0, 1, 0, 1, 0]], "not informationally complete.*rank 2"),
        (trajectories(MAPS, NEARLY_PLANAR), "ill-conditioned.*rank 3"),
        (STATES[:, :1], "at least one later state"),
        (STATES[0], "must have shape"),
        (STATES * np.nan, "NaN"),
        ([STATES, STATES], "2 start"),
    ],
)
def test_bad_trajectories_are_refused(states, message):
    with pytest.raises(tj.TTMError, match=message):
        tj.Maps.from_trajectories(states, GRID)


def test_the_condition_limit_can_be_raised():
    maps = tj.Maps.from_trajectories(trajectories(MAPS, NEARLY_PLANAR), GRID, max_condition=1e9)
    assert_allclose(maps.array, MAPS, atol=1e-7)


def test_one_incomplete_set_does_not_kill_a_batch():
    batch = np.array([STATES, STATES[[0, 1, 2, 2]]])
    maps = jax.jit(jax.vmap(lambda states: tj.Maps.from_trajectories(states, GRID)))(batch)
    assert maps.status.tolist() == [0, tj.Status.INVALID_INPUT]
    assert_allclose(maps.array[0], MAPS, atol=1e-12)


@pytest.mark.parametrize(
    "data, build",
    [
        # Unit matrices have degenerate singular values, where a careless derivative is NaN.
        (trajectories(MAPS, np.eye(4).reshape(4, 2, 2)), tj.Maps.from_trajectories),
        (1000 * CHANCES + 1, functools.partial(tj.Maps.from_counts, inputs="measured")),
    ],
)
def test_derivatives_flow_from_raw_data(data, build):
    direction = np.random.default_rng(4).uniform(size=data.shape)
    loss = lambda x: (abs(build(data + x * direction, GRID).array) ** 2).sum()
    assert_allclose(jax.jit(jax.grad(loss))(0.0), (loss(1e-5) - loss(-1e-5)) / 2e-5, rtol=1e-5)


def test_a_solver_is_run_from_each_start(capsys):
    propagators = plain.random_propagators(np.random.default_rng(5), 3, 2, starts=3)
    tau, calls = np.diag([0.7, 0.3]), []

    def solver(state, start, times):
        calls.append((start, *times))
        assert_allclose(np.linalg.eigvalsh(state), [0, 0, 1], atol=1e-12)
        joint = np.kron(state, tau)
        state[:] = 0
        return plain.evolve(propagators, joint, 3, len(times) - 1, 1, start)

    maps = tj.Maps.from_solver(solver, 3, tj.Grid(0.5, period=2, transient=1, t0=4), 2)
    assert_allclose(maps.array, plain.maps(propagators, tau, 3, 2, 1), atol=1e-12)
    assert calls[::9] == [(0, 4, 4.5, 5), (1, 4.5, 5, 5.5), (2, 5, 5.5, 6)]
    assert "27/27" in capsys.readouterr().err


def test_a_qutip_solver_on_an_uneven_grid(capsys):
    H, jump, points = qutip.sigmay(), qutip.sigmam(), [0, 0.2, 0.7]
    solver = lambda state, start, times: qutip.mesolve(H, state, times, [jump])
    kets, grid = list(map(qutip.Qobj, KETS)), tj.Grid.from_times(points)
    maps = tj.Maps.from_solver(solver, kets, grid, 2, progress=False)
    step = lambda t: expm(t * plain.liouvillian(H.full(), [jump.full()]))
    assert_allclose(maps.array, [[step(0.2), step(0.7)], [step(0.5), 0 * step(0)]], atol=1e-5)
    assert maps.physicality(tol=1e-4).physical
    assert not maps.repair().array[1, 1].any()
    assert capsys.readouterr().err == ""


def test_derivatives_flow_through_a_jax_solver():
    def coherence(rate):
        solver = lambda x, _, t: x * jnp.exp(rate * t[:, None, None] * (np.eye(2) - 1))
        return tj.Maps.from_solver(solver, 2, GRID, 2, progress=False).array[0, 1, 1, 1].real

    assert_allclose(jax.jit(jax.grad(coherence))(0.3), -np.exp(-0.3))


@pytest.mark.parametrize(
    "returned, inputs, length, runs, message",
    [
        (STATES[0, 1:], 2, 3, 1, "each of the 4 times"),
        (STATES[1], 2, 3, 1, "not its input"),
        (None, 2, 3, 1, "array of numbers"),
        (None, INPUTS[:3], 3, 0, "rank 3"),
        (None, 2, 10**13, 0, "GiB"),
    ],
)
def test_a_faulty_solver_is_caught_before_a_second_run(returned, inputs, length, runs, message):
    calls = []
    with pytest.raises(tj.TTMError, match=message):
        tj.Maps.from_solver(lambda *_: calls.append(1) or returned, inputs, GRID, length)
    assert len(calls) == runs


@pytest.mark.parametrize("qubits", [1, 2])
def test_exact_frequencies_give_the_maps(qubits):
    expected, grid = true_maps(2**qubits, starts=2), tj.Grid(0.5, 2)
    inputs = functools.reduce(np.kron, [INPUTS] * qubits)
    chances = probabilities(trajectories(expected, inputs))
    shots = np.random.default_rng(6).integers(1000, 2000, (*chances.shape[:-1], 1))
    for counts, given in ((chances * shots, "measured"), (chances[:, :, 1:], inputs)):
        assert_allclose(tj.Maps.from_counts(counts, grid, inputs=given).array, expected, atol=1e-12)


def test_dictionaries_follow_qiskits_labels():
    expected, inputs = true_maps(4, length=1), np.kron(INPUTS, INPUTS)
    hadamard = qi.Operator.from_label("H")
    turns = {"Z": qi.Operator.from_label("I"), "X": hadamard}
    turns["Y"] = hadamard.dot(qi.Operator.from_label("S").adjoint())

    def measure(state):
        return {
            a + b: qi.DensityMatrix(state).evolve(turns[a].tensor(turns[b])).probabilities_dict()
            for a, b in itertools.product(turns, repeat=2)
        }

    counts = [[measure(run[1])] for run in trajectories(expected, inputs)[0]]
    assert_allclose(tj.Maps.from_counts(counts, GRID, inputs=inputs).array, expected, atol=1e-12)


COUNTS = np.random.default_rng(7).multinomial(1000, CHANCES)
PLANAR = np.random.default_rng(7).multinomial(1000, CHANCES[[0, 1, 2, 2]])


@pytest.mark.parametrize(
    "counts, inputs, message",
    [
        (COUNTS, None, '"measured"'),
        (COUNTS.swapaxes(-1, -2), KETS, r"3\^q, 2\^q"),
        (COUNTS - 1, KETS, "negative count at index"),
        (0 * COUNTS, KETS, "no shots at index"),
        (COUNTS, INPUTS[:3], "one state for each"),
        (COUNTS, 2 * INPUTS, "normalised"),
        (PLANAR, "measured", "rank 3"),
        ([[{"X": [1, 1], "Z": [1, 1]}]] * 4, KETS, "all the settings"),
    ],
)
def test_bad_counts_are_refused(counts, inputs, message):
    with pytest.raises(tj.TTMError, match=message):
        tj.Maps.from_counts(counts, GRID, inputs=inputs)


def image_of_zero(maps):
    """⟨1|Λ(|0⟩⟨0|)|0⟩ = (⟨X⟩ + i⟨Y⟩)/2 after the last step."""
    return maps.array[0, -1, 1, 0]


def test_bands_have_the_binomial_width():
    bands = tj.bootstrap(image_of_zero, COUNTS[:, 1:], GRID, inputs=KETS, samples=1000)
    p = COUNTS[0, -1, :2, 0] / 1000
    sigma = np.sqrt(p * (1 - p) / 1000)
    parts = lambda z: np.array([z.real, z.imag])
    assert_allclose(parts(bands.estimate), p - 0.5, atol=1e-12)
    assert_allclose(parts(bands.std), sigma, rtol=0.1)
    assert_allclose(parts(bands.upper - bands.estimate), 1.96 * sigma, rtol=0.15)
    assert_allclose(parts(bands.estimate - bands.lower), 1.96 * sigma, rtol=0.15)


def test_bands_cover_the_truth_at_their_level():
    rng, covered = np.random.default_rng(8), []
    truth = np.array([qi.PTM(qi.SuperOp(matrix)).data.real[1:] for matrix in MAPS[0]])
    entries = lambda maps: maps.to_pauli_transfer()[0, :, 1:]
    for seed in range(30):
        counts = rng.multinomial(1000, CHANCES)
        bands = tj.bootstrap(
            entries, counts, GRID, inputs="measured", samples=100, level=0.8, seed=seed
        )
        covered.append((bands.lower <= truth) & (truth <= bands.upper))
    assert abs(np.mean(covered) - 0.8) < 0.05


def test_failed_resamples_widen_the_band_or_are_refused():
    def run(failures):
        calls = itertools.count()
        function = lambda maps: np.nan if next(calls) in failures else image_of_zero(maps).real
        return tj.bootstrap(function, COUNTS, GRID, inputs="measured", samples=100, level=0.8)

    clean, some = run([]), run(range(1, 8))
    assert (clean.failed, some.failed) == (0, 7)
    assert some.lower < clean.lower == run([]).lower and clean.upper < some.upper
    with pytest.raises(tj.TTMError, match="has no ends"):
        run(range(1, 20))


def test_bootstrap_refuses_what_it_cannot_resample():
    run = functools.partial(tj.bootstrap, image_of_zero, grid=GRID, inputs="measured")
    for call, message in [
        (lambda: run(CHANCES), "whole numbers"),
        (lambda: run(COUNTS, level=95), "between 0 and 1"),
        (lambda: run(COUNTS, samples=10**13), "GiB"),
        (lambda: jax.jit(run)(COUNTS), "outside jit"),
    ]:
        with pytest.raises(tj.TTMError, match=message):
            call()
