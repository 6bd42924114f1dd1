import jax
import numpy as np
import plain
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import ttmjax as tj

MODEL, RHO0 = tj.models.two_qubits()
GRID = tj.Grid(np.pi / 5, period=5)
RNG = np.random.default_rng(0)
TURNS = np.array([expm(3j * plain.random_hermitian(RNG, 2)) for _ in range(5)])
DAMPING = np.array([[[1, 0], [0, 0.6]], [[0, 0.8j], [0, 0]]])
KET = np.array([0.6, 0.8j])
RESET = np.array([np.outer(KET, unit) for unit in np.eye(2)])


def environment(joint, d=2):
    e = len(joint) // d
    return np.einsum("iaib->ab", joint.reshape(d, e, d, e))


@pytest.mark.parametrize(
    "protocol, kraus",
    [
        ({}, [[np.eye(2)]] * 5),
        ({"reset": KET}, [RESET] * 5),
        ({"operations": DAMPING}, [DAMPING] * 5),
        ({"operations": TURNS[:, None]}, TURNS[:, None]),
        (
            {"operations": [np.kron(u, u.conj()) for u in TURNS], "stacking": "row"},
            TURNS[:, None],
        ),
    ],
    ids=["none", "reset", "channel", "sequence", "superoperators"],
)
def test_protocols(protocol, kraus):
    propagators, joint, references = plain.paper_propagators(), RHO0, []
    for step, operators in zip(propagators, kraus, strict=True):
        references.append(environment(joint))
        lifted = [np.kron(k, np.eye(2)) for k in operators]
        joint = plain.unvec(step @ plain.vec(sum(k @ joint @ k.conj().T for k in lifted)))
    result = tj.simulate_tomography(MODEL, RHO0, GRID, 8, **protocol)
    assert_allclose(result.reference, references, atol=1e-9)
    assert_allclose(result.maps.array, plain.maps(propagators, references, 2, 8), atol=1e-9)


def static_model(d, e):
    rng = np.random.default_rng(d)
    H, jump = 2 * plain.random_hermitian(rng, d * e), plain.random_matrix(rng, d * e)
    return tj.Model(H, [jump], dims=(d, e)), plain.liouvillian(H, [jump])


def test_faster_resets_approach_the_averaged_generator():
    (model, generator), held = static_model(2, 2), np.outer(KET, KET.conj())
    image = lambda tau: environment(plain.unvec(generator @ plain.vec(np.kron(held, tau))))
    averaged = np.array([plain.vec(image(plain.unvec(unit))) for unit in np.eye(4)]).T
    expected = plain.unvec(expm(averaged) @ plain.vec(environment(RHO0)))
    counts, errors = (16, 64, 256), []
    for count in counts:
        result = tj.simulate_tomography(model, RHO0, tj.Grid(1 / count, 1, 256), 1, reset=held)
        errors.append(plain.trace_distance(result.reference[count], expected))
    slope = np.polyfit(np.log(counts), np.log(errors), 1)[0]
    print("resets", (slope, errors))
    assert slope == pytest.approx(-1, abs=0.05) and errors[-1] < 5e-3


@pytest.mark.parametrize("d", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_shot_noise_falls_as_the_root_of_the_shots(d):
    (model, generator), tau = static_model(d, 2), plain.PAPER_REFERENCE
    exact = plain.maps([expm(0.1 * generator)], tau, d, 200)
    measure = lambda **noise: np.asarray(
        tj.simulate_tomography(
            model, np.kron(np.eye(d) / d, tau), tj.Grid(0.1), 200, **noise
        ).maps.array
    )
    shots = [10**2, 10**4, 10**6, 10**8]
    samples = [measure(shots=count, key=k) for k, count in enumerate(shots)]
    errors = [np.sqrt(np.mean(np.abs(sample - exact) ** 2)) for sample in samples]
    slope = np.polyfit(np.log(shots), np.log(errors), 1)[0]
    print("shots", (slope, errors))
    assert slope == pytest.approx(-0.5, abs=0.01)
    trace = plain.vec(np.eye(d))
    assert np.abs(trace @ samples[0] - trace).max() < 1e-12
    assert np.array_equal(samples[0], measure(shots=100, key=jax.random.key(0)))
    assert not np.array_equal(samples[0], measure(shots=100, key=jax.random.PRNGKey(1)))
    if d == 2:
        # The image of |0⟩⟨0| is measured directly, so its ⟨Z⟩ is a count out of 100 shots.
        counts = 100 * samples[0][0, :, 0, 0].real
        assert_allclose(counts, counts.round(), atol=1e-9)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"shots": 10}, "needs a `key`"),
        ({"shots": 10, "key": 0.5}, "integer seed"),
        ({"shots": 0, "key": 0}, "at least 1"),
        ({"reset": KET, "operations": DAMPING}, "Give one"),
        ({"operations": DAMPING[0]}, "changes the trace"),
        ({"operations": TURNS[:3, None]}, "5 starts"),
        ({"reset": np.eye(2)}, "density matrix"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(tj.TTMError, match=message):
        tj.simulate_tomography(MODEL, RHO0, GRID, 8, **arguments)
