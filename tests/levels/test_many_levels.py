"""Systems of 60 and 300 levels."""

import json
import re
import subprocess
import sys

import capped
import numpy as np
import pytest
import qutip
from bath_answers import drude_terms, heom, trace_distance

import ttmjax as tj

linux = pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the cap")


def under_the_cap(names):
    """How each call ended, and the peak memory in MB."""
    command = [sys.executable, capped.__file__, *names]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    rows = list(map(json.loads, done.stdout.splitlines()))
    assert [row[0] for row in rows] == list(names)
    return {name: outcome for name, outcome, *_ in rows}, rows[-1][-1]


@linux
def test_all_that_needs_maps_refuses_300_levels_before_taking_memory():
    outcomes, peak = under_the_cap(capped.MAPS)
    refused = lambda text: re.match(r"TTMError: .*(300|90000).* would need", text)
    assert {name: text for name, text in outcomes.items() if not refused(text)} == {}
    assert peak < 1000


@linux
@pytest.mark.slow
def test_all_that_needs_only_states_takes_300_levels():
    outcomes, _ = under_the_cap(capped.STATES_ONLY)
    assert outcomes == dict.fromkeys(capped.STATES_ONLY, "works")


def test_an_oscillator_of_300_levels_decays():
    found = tj.solve(capped.damped(), capped.KET, capped.SHORT, 10)
    t = np.asarray(found.times)
    assert abs(found.states[:, 1, 1] - np.exp(-0.09 * t) / 2).max() < 1e-6
    assert abs(found.states[:, 0, 1] - np.exp((1j - 0.045) * t) / 2).max() < 1e-6
    raised = tj.prepare(found.states[0], capped.A.T, dims=capped.DIMS, normalize=True)
    assert np.allclose(np.diag(raised)[:4], [0, 1 / 3, 2 / 3, 0])


@pytest.mark.slow
def test_an_oscillator_of_60_levels_in_a_bath_agrees_with_qutip():
    H, V, ket = capped.H[:60, :60], capped.V[:60, :60], (np.arange(60) < 40) / 40**0.5
    environment = qutip.DrudeLorentzEnvironment(1.0, 1e-3, 1.0)
    found = tj.solve(tj.Model(H, baths=(environment, V)), ket, capped.GRID, 10, tol=1e-3)
    with qutip.CoreOptions(default_dtype="csr"):
        terms, delta = drude_terms(environment, 1)
        truth = heom(qutip.Qobj(H), [(terms, V, delta)], np.outer(ket, ket), found.times, 3)
    assert trace_distance(found.states, truth) <= found.error <= 1e-3
