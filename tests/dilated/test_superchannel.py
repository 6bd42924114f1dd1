import functools
import itertools

import jax
import numpy as np
import plain
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import ttmjax as tj

STEPS, GRID = 6, tj.Grid(0.4)
BELL = np.array([1, 0, 0, 1]) / np.sqrt(2)


@functools.cache
def process(d, e):
    """A random model, its step propagator and an entangled ket."""
    rng = np.random.default_rng(d)
    H, jump = 3 * plain.random_hermitian(rng, d * e), plain.random_matrix(rng, d * e)
    ket = plain.random_matrix(rng, d * e)[0]
    step = expm(0.4 * plain.liouvillian(H, [jump]))
    return tj.Model(H, [jump], dims=(d, e)), step, ket / np.linalg.norm(ket)


def random_kraus(rng, d, count=3):
    """The Kraus operators of a channel."""
    isometry = np.linalg.qr(plain.random_matrix(rng, count * d))[0][:, :d]
    return isometry.reshape(count, d, d)


def superoperator(kraus):
    return sum(np.kron(k.conj(), k) for k in kraus)


def prepared(ket, kraus):
    one = np.eye(len(ket) // len(kraus[0]))
    return sum(np.outer(v, v.conj()) for v in (np.kron(k, one) @ ket for k in kraus))


def test_every_form_of_a_preparation():
    ket, kraus = process(3, 2)[2], random_kraus(np.random.default_rng(0), 3)[:2]
    expected = prepared(ket, kraus)
    prepare = functools.partial(tj.prepare, ket, dims=(3, 2))
    assert_allclose(prepare(list(kraus)), expected, atol=1e-14)
    assert_allclose(prepare(kraus[0]), prepared(ket, kraus[:1]), atol=1e-14)
    assert_allclose(prepare(superoperator(kraus), stacking="column"), expected, atol=1e-14)
    assert_allclose(prepare(superoperator(kraus.conj()), stacking="row"), expected, atol=1e-14)
    assert_allclose(prepare(kraus, normalize=True), expected / expected.trace(), atol=1e-14)
    qutip = pytest.importorskip("qutip")
    operators = [qutip.Qobj(k) for k in kraus]
    assert_allclose(prepare(operators), expected, atol=1e-14)
    assert_allclose(prepare(qutip.kraus_to_super(operators)), expected, atol=1e-14)
    assert_allclose(prepare(qutip.kraus_to_choi(operators)), expected, atol=1e-14)


@pytest.mark.parametrize("d, e", [(2, 3), (3, 2)])
def test_superchannel_and_product_terms_match_the_joint_evolution(d, e):
    (model, step, ket), rng = process(d, e), np.random.default_rng(1)
    channel = tj.superchannel(model, ket, GRID, STEPS)
    terms = tj.product_decomposition(ket, dims=(d, e))
    assert len(terms.weights) == d * d and (terms.weights > 0).all()
    maps = [np.asarray(tj.dynamical_maps(model, tau, GRID, STEPS).array)[0] for tau in terms[2]]
    errors = []
    for outcomes in (3, 3, 2, 1):
        kraus = random_kraus(rng, d)[:outcomes]
        joint = prepared(ket, kraus)
        expected = plain.evolve([step], joint, d, STEPS)
        exact = tj.exact(model, joint / joint.trace(), GRID, STEPS).states
        summed = sum(
            weight * family @ superoperator(kraus) @ plain.vec(system)
            for weight, system, family in zip(terms.weights, terms.system, maps, strict=True)
        )
        errors += [
            plain.trace_distance(channel(kraus), expected),
            plain.trace_distance(channel(kraus, normalize=True), exact),
            plain.trace_distance([plain.unvec(vector) for vector in summed], expected[1:]),
        ]
    print("error", max(errors))
    assert max(errors) < 1e-10

    choi = np.asarray(channel.choi)
    assert_allclose(choi, choi.conj().swapaxes(1, 2), atol=1e-13)
    assert np.linalg.eigvalsh(choi).min() > -1e-12
    # The Choi matrix is that of this map, and not merely positive.
    of_preparation = sum(np.outer(plain.vec(k), plain.vec(k).conj()) for k in kraus)
    applied = np.einsum("kaxby,ab->kxy", choi.reshape(-1, d * d, d, d * d, d), of_preparation)
    assert_allclose(applied, expected, atol=1e-10)


def test_product_terms_of_a_pure_product_state():
    ket = np.kron([0, 1], [0.6, 0.8j])
    terms = tj.product_decomposition(ket, dims=(2, 2))
    assert_allclose(terms.environment, [np.outer([0.6, 0.8j], [0.6, -0.8j])] * 4, atol=1e-14)
    total = sum(c * np.kron(x, tau) for c, x, tau in zip(*terms, strict=True))
    assert_allclose(total, np.outer(ket, ket.conj()), atol=1e-14)


def measurements():
    _, step, ket = process(2, 3)
    kets = [np.array(k) / np.linalg.norm(k) for k in ([1, 0], [0, 1], [1, 1], [1, 1j])]
    preparations = [np.outer(a, b.conj()) for a, b in itertools.product(kets, kets)]
    states = [plain.evolve([step], prepared(ket, [p]), 2, STEPS) for p in preparations]
    return preparations, np.array(states)


def test_superchannel_from_measured_preparations():
    (_, step, ket), (preparations, states) = process(2, 3), measurements()
    channel = tj.superchannel(preparations=preparations, states=states, grid=GRID)
    kraus = random_kraus(np.random.default_rng(2), 2)
    expected = plain.evolve([step], prepared(ket, kraus), 2, STEPS)
    assert_allclose(channel(superoperator(kraus), stacking="column"), expected, atol=1e-12)
    assert_allclose(channel.times, 0.4 * np.arange(STEPS + 1))
    with pytest.raises(tj.TTMError, match="span 15 of the 16"):
        tj.superchannel(preparations=preparations[1:], states=states[1:], grid=GRID)
    normalized = states / np.trace(states, axis1=2, axis2=3)[..., None, None]
    with pytest.raises(tj.TTMError, match="probability"):
        tj.superchannel(preparations=preparations, states=normalized, grid=GRID)


def test_gradient_with_respect_to_the_state_and_the_preparation():
    model, step, ket = process(2, 3)
    pure, kraus = np.outer(ket, ket.conj()), random_kraus(np.random.default_rng(3), 2)

    def population(purity, scale):
        rho0 = purity * pure + (1 - purity) * np.eye(6) / 6
        return tj.superchannel(model, rho0, GRID, STEPS)(scale * kraus)[-1, 0, 0].real

    final = lambda ket: plain.evolve([step], prepared(ket, kraus), 2, STEPS)[-1, 0, 0].real
    ends = final(ket), np.mean([final(unit) for unit in np.eye(6)])
    slopes = jax.jit(jax.grad(population, (0, 1)))(0.5, 1.0)
    assert_allclose(slopes, (ends[0] - ends[1], sum(ends)), atol=1e-10)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: tj.prepare(BELL, np.eye(4), dims=(2, 2)), "stacking"),
        (lambda: tj.prepare(BELL, np.eye(2), dims=(2, 2), stacking="row"), "leave `stacking` out"),
        (
            lambda: tj.prepare(BELL, np.eye(4)[[0, 2, 1, 3]], dims=(2, 2), stacking="row"),
            "not completely positive",
        ),
        (lambda: tj.prepare([1, 0, 0, 0], np.diag([0, 1]), dims=(2, 2), normalize=True), "zero"),
        (lambda: tj.prepare(BELL, np.eye(2), dims=(2, 3)), "rho0"),
        (lambda: tj.product_decomposition(np.eye(4), dims=(2, 2)), "trace"),
        (lambda: tj.product_decomposition(BELL, dims=2), "dims"),
        (lambda: tj.superchannel(process(2, 3)[0], states=[], grid=GRID), "either"),
        (lambda: tj.superchannel(*process(2, 3)[::2], GRID, 10**12), "GiB"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(tj.TTMError, match=message):
        call()
