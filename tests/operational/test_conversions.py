"""Each form of a map against QuTiP and Qiskit, on channels with no symmetry."""

import subprocess
import sys

import dynamiqs as dq
import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
import qutip
from numpy.testing import assert_allclose
from qiskit import quantum_info as qi
from qutip.core.superop_reps import to_superpauli

import ttmjax as tj

GRID = tj.Grid(0.3)
AXIS = 2 * qutip.sigmax() + 3 * qutip.sigmay() + qutip.sigmaz()


def channels(factors):
    """QuTiP's maps over one to three steps: damping with a rotation about (2, 3, 1) for a qubit."""
    if factors == [2]:
        generator = qutip.liouvillian(AXIS / 2, [0.7 * qutip.sigmam()])
    else:
        rng, d = np.random.default_rng(0), int(np.prod(factors))
        H, jump = plain.random_hermitian(rng, d), plain.random_matrix(rng, d)
        H, jump = (qutip.Qobj(matrix, dims=[factors] * 2) for matrix in (3 * H, jump))
        generator = qutip.liouvillian(H, [jump])
    return [(generator * 0.3 * k).expm() for k in (1, 2, 3)]


def full(objects):
    return np.array([item.full() for item in objects])


def row_stacked(channel):
    """The matrix that acts on `rho.reshape(-1)`, from QuTiP's action on each unit matrix."""
    dims, n = channel.dims[0], channel.shape[0]
    units = np.eye(n).reshape(n, round(n**0.5), -1)
    return np.array([channel(qutip.Qobj(unit, dims=dims)).full().ravel() for unit in units]).T


def same(maps, expected):
    assert maps.status == 0
    assert_allclose(maps.array, full(expected)[None], atol=1e-12)


@pytest.mark.parametrize("factors", [[2], [3], [2, 2]], ids=str)
def test_superoperators_choi_and_kraus(factors):
    peers = channels(factors)
    maps = tj.Maps.from_superoperators(peers, GRID)
    same(maps, peers)
    for stacking, data in (("column", full(peers)), ("row", list(map(row_stacked, peers)))):
        same(tj.Maps.from_superoperators(data, GRID, stacking=stacking), peers)
        assert_allclose(maps.to_superoperators(stacking=stacking)[0], data, atol=1e-12)
    for choi in (
        full(map(qutip.to_choi, peers)),
        [qi.Choi(qi.SuperOp(s)).data for s in full(peers)],
    ):
        same(tj.Maps.from_choi(choi, GRID), peers)
        assert_allclose(maps.to_choi()[0], choi, atol=1e-12)
    same(tj.Maps.from_kraus([qutip.to_kraus(peer, tol=1e-14) for peer in peers], GRID), peers)
    same(tj.Maps.from_kraus(maps.to_kraus(), GRID), peers)
    rebuilt = [qi.SuperOp(qi.Kraus(list(operators))).data for operators in maps.to_kraus()[0]]
    assert_allclose(rebuilt, full(peers), atol=1e-12)
    assert (np.diff(np.linalg.norm(maps.to_kraus(), axis=(-2, -1))) <= 1e-7).all()
    assert maps.to_qobj(factors)[0] == peers


@pytest.mark.parametrize("factors", [[2], [2, 2]], ids=str)
def test_pauli_transfer_is_qiskits_and_a_qobj_is_read_in_qutips_sense(factors):
    peers = channels(factors)
    matrices = np.array([qi.PTM(qi.SuperOp(matrix)).data for matrix in full(peers)])
    maps = tj.Maps.from_pauli_transfer(matrices, GRID)
    same(maps, peers)
    assert maps.to_pauli_transfer().dtype == float
    assert_allclose(maps.to_pauli_transfer()[0], matrices, atol=1e-12)
    same(tj.Maps.from_pauli_transfer(list(map(to_superpauli, peers)), GRID), peers)
    same(tj.Maps.from_superoperators(list(map(qutip.to_chi, peers)), GRID), peers)


def test_objects_are_read_in_the_form_they_declare():
    peers = channels([2])
    forms = [qutip.to_choi(peers[0]), qutip.to_chi(peers[1]), to_superpauli(peers[2])]
    same(tj.Maps.from_superoperators(forms, GRID), peers)
    same(tj.Maps.from_superoperators([np.eye(4), *forms], GRID, stacking="column"), peers)
    same(tj.Maps.from_superoperators(np.array(forms, dtype=object), GRID), peers)
    same(tj.Maps.from_choi(peers, GRID), peers)
    for form in (qi.SuperOp, qi.Choi, qi.PTM, qi.Chi, qi.Kraus):
        objects = [form(qi.SuperOp(matrix)) for matrix in full(peers)]
        same(tj.Maps.from_superoperators(objects, GRID), peers)
        same(tj.Maps.from_kraus(objects, GRID), peers)


@pytest.mark.slow
def test_dynamiqs_superoperators_need_no_stacking():
    jump = dq.asqarray(0.7 * qutip.sigmam().full())
    generator = dq.slindbladian(dq.asqarray(AXIS.full() / 2), [jump])
    steps = dq.expm(generator * (0.3 * np.arange(4)[:, None, None]))
    same(tj.Maps.from_superoperators(steps, GRID), channels([2]))
    same(tj.Maps.from_superoperators(list(steps), GRID), channels([2]))


def test_dynamiqs_products_of_left_and_right():
    unitary = (-0.2j * AXIS).expm()
    step = dq.sprepost(dq.asqarray(unitary.full()), dq.asqarray(unitary.dag().full()))
    same(tj.Maps.from_superoperators([step], GRID), [qutip.to_super(unitary)])


def test_several_starts_ragged_ranks_and_a_leading_identity():
    first, second, _ = channels([2])
    unitary = (-0.2j * AXIS).expm()
    data = [[[qutip.qeye(2)], [unitary], qutip.to_kraus(s, tol=1e-14)] for s in (first, second)]
    maps = tj.Maps.from_kraus(data, tj.Grid(0.3, period=2))
    expected = [full([qutip.to_super(unitary), s]) for s in (first, second)]
    assert_allclose(maps.array, expected, atol=1e-12)


def test_a_measured_or_traced_identity_can_be_declared():
    peers = channels([2])
    data = np.concatenate([[np.diag([1, 0.98, 0.98, 1])], full(peers)])
    build = lambda x: tj.Maps.from_superoperators(x, GRID, stacking="column", identity=True)
    same(build(data), peers)
    same(jax.jit(build)(data), peers)
    assert jax.jit(build)(data[::-1]).status == tj.Status.INVALID_INPUT
    assert tj.Maps.from_kraus([[np.eye(2)]] * 2, GRID, identity=False).length == 2


def test_derivatives_flow_from_every_form():
    def decays(rate):
        keep = jnp.exp(-rate)
        kraus = jnp.array([[[1, 0], [0, keep**0.5]], [[0, (1 - keep) ** 0.5], [0, 0]]])
        maps = tj.Maps.from_kraus(kraus[None], GRID)
        routes = (
            maps,
            tj.Maps.from_choi(maps.to_choi(), GRID),
            tj.Maps.from_pauli_transfer(maps.to_pauli_transfer(), GRID),
            tj.Maps.from_superoperators(
                maps.to_superoperators(stacking="row"), GRID, stacking="row"
            ),
        )
        return jnp.array([route.array[0, 0, 3, 3].real for route in routes])

    rates = np.array([0.2, 0.9])
    slopes = jax.jit(jax.vmap(jax.jacrev(decays)))(rates)
    assert_allclose(slopes, -np.exp(-rates)[:, None] * np.ones(4), atol=1e-12)


PEERS = channels([2])
CHOI = full(map(qutip.to_choi, PEERS))
SWAP = np.eye(4)[[0, 2, 1, 3]]
MAPS = tj.Maps.from_superoperators(PEERS, GRID)
TRANSPOSE = tj.Maps.from_superoperators([SWAP], GRID, stacking="column")


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: tj.Maps.from_superoperators(full(PEERS), GRID), "`stacking` is needed"),
        (lambda: tj.Maps.from_superoperators([qutip.Qobj(SWAP)], GRID), "`stacking` is needed"),
        (lambda: tj.Maps.from_superoperators(PEERS, GRID, stacking="row"), "stack columns"),
        (lambda: tj.Maps.from_superoperators(PEERS, GRID, stacking="col"), "one of"),
        (lambda: tj.Maps.from_superoperators(PEERS, GRID, identity=True), "identity=False"),
        (lambda: tj.Maps.from_superoperators(PEERS, tj.Grid(0.3, 2)), "1 start"),
        (lambda: tj.Maps.from_superoperators([*PEERS, *channels([3])], GRID), "one shape"),
        (lambda: tj.Maps.from_superoperators([s.dag() for s in PEERS], GRID), "Heisenberg"),
        (lambda: tj.Maps.from_superoperators(CHOI, GRID, stacking="column"), "Hermitian"),
        (lambda: tj.Maps.from_choi(CHOI / 2, GRID), "Multiply them by 2"),
        (lambda: tj.Maps.from_choi(SWAP @ CHOI @ SWAP, GRID), "input factor first"),
        (lambda: tj.Maps.from_choi(np.ones((2, 3, 3)), GRID), "must have shape"),
        (lambda: tj.Maps.from_kraus([plain.X, plain.Z], GRID), r"unitary as \[U\]"),
        (lambda: tj.Maps.from_kraus([], GRID), "Kraus operators"),
        (lambda: tj.Maps.from_pauli_transfer(np.ones((1, 9, 9)), GRID), "power of 2"),
        (lambda: TRANSPOSE.to_kraus(), "eigenvalue -1"),
        (lambda: MAPS.to_qobj([2, 2]), "product is 2"),
        (lambda: jax.jit(lambda maps: maps.to_qobj())(MAPS), "traced"),
    ],
)
def test_wrong_conventions_are_refused(call, message):
    with pytest.raises(tj.TTMError, match=message):
        call()


def test_no_peer_is_imported():
    script = (
        "import sys, jax, numpy as np, ttmjax as tj\n"
        "jax.config.update('jax_enable_x64', True)\n"
        "tj.Maps.from_kraus([[np.diag([1, 1j])]], tj.Grid(1)).repair().physicality()\n"
        "print(sorted({'qutip', 'dynamiqs', 'qiskit', 'tqdm'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
