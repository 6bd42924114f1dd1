"""A sweep resumes from its checkpoint, and from no other."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ttmjax as tj

X = np.arange(10.0)
FIXTURES = Path(__file__).parents[1] / "fixtures"

KILLED = """
import os, signal, sys
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
import ttmjax as tj

def visit(x):
    os.write(1, b"%d " % x)  # one call, as several threads may write
    if x == int(sys.argv[1]):
        os.kill(os.getpid(), signal.SIGKILL)

def function(x):
    jax.debug.callback(visit, x)
    return {member}

np.save("result", tj.sweep(function, np.arange(10.0), chunk_size=3, checkpoint="saved"))
"""


def run_counted(path, size=3):
    """Check a sweep's result, and give the members that it computed."""
    seen = set()

    def function(x):
        jax.debug.callback(lambda x: seen.add(int(x)), x)
        return {"wave": jnp.exp(1j * x * np.arange(2)), "big": x > 4, "empty": jnp.zeros(0)}

    result = tj.sweep(function, X, chunk_size=size, checkpoint=path)
    assert_allclose(result["wave"], np.exp(1j * np.outer(X, np.arange(2))))
    assert_array_equal(result["big"], X > 4, strict=True)
    return sorted(seen)


def kill_and_resume(member, directory):
    def run(fatal):
        command = [sys.executable, "-c", KILLED.format(member=member), str(fatal)]
        environment = os.environ | {"PYTHONHASHSEED": str(fatal)}
        return subprocess.run(command, cwd=directory, env=environment, capture_output=True)

    killed = run(7)
    assert killed.returncode == -signal.SIGKILL, killed.stderr.decode()
    resumed = run(99)
    assert resumed.returncode == 0, resumed.stderr.decode()
    assert set(map(int, resumed.stdout.split())) == {6, 7, 8, 9}
    return np.load(directory / "result.npy")


def test_resumes_after_a_kill(tmp_path):
    assert_allclose(kill_and_resume("jax.nn.relu(x - 2)", tmp_path), np.maximum(X - 2, 0))


@pytest.mark.slow
def test_a_solver_is_recognized_by_a_new_process(tmp_path):
    grid = "tj.Grid(np.pi / 5, 5)"
    member = f"tj.solve(*tj.models.two_qubits(coupling=x / 5), {grid}, 9, memory=8).states"
    states = kill_and_resume(member, tmp_path)
    expected = tj.exact(*tj.models.two_qubits(coupling=1.0), tj.Grid(np.pi / 5, 5), 8).states
    assert_allclose(states[5, :9], expected, atol=1e-8)


def test_only_missing_or_damaged_chunks_are_computed_again(tmp_path):
    path = tmp_path / "saved"
    path.touch()
    assert run_counted(path) == list(range(10))
    whole = path.read_bytes()
    assert run_counted(str(path)) == []
    path.write_bytes(whole[:-1])
    assert run_counted(path) == [9]
    assert path.read_bytes() == whole
    path.write_bytes(whole[:-60] + bytes([whole[-60] ^ 1]) + whole[-59:])
    assert run_counted(path, size=2) == [6, 7, 8, 9]
    assert run_counted(path) == []
    assert [file.name for file in tmp_path.iterdir()] == ["saved"]


def test_another_sweep_is_refused_and_the_file_is_left_whole(tmp_path):
    path = tmp_path / "saved"
    scaled = lambda scale, shift: lambda p: scale * p["x"] + shift
    function = scaled(2.0, np.zeros(2))
    tj.sweep(function, {"x": X}, checkpoint=path)
    whole = path.read_bytes()
    for other, parameters, cause in [
        (function, {"x": np.nextafter(X, 9)}, "parameters"),
        (function, {"x": X[::-1]}, "parameters"),
        (function, {"x": X[:5]}, "parameters"),
        (lambda p: function({"x": p["y"]}), {"y": X}, "parameters"),
        (scaled(2.5, np.zeros(2)), {"x": X}, "function"),
        (scaled(2.0, np.ones(2)), {"x": X}, "function"),
        (lambda p: jnp.sin(function(p)), {"x": X}, "function"),
    ]:
        with pytest.raises(tj.TTMError, match=f"different {cause}"):
            tj.sweep(other, parameters, checkpoint=path)
        assert path.read_bytes() == whole
    resumed = tj.sweep(scaled(2.0, np.zeros(2)), {"x": jnp.asarray(X)}, checkpoint=path)
    assert_array_equal(resumed[:, 1], 2 * X)


@pytest.mark.parametrize(
    "content, message",
    [
        (b"a week of measurements", "not a sweep's checkpoint"),
        (b"ttmjax sweep checkpoint\n{\xff", "damaged"),
        (b'ttmjax sweep checkpoint\n{"version": 3}\n', "format"),
    ],
)
def test_other_files_are_left_whole(tmp_path, content, message):
    path = tmp_path / "other"
    path.write_bytes(content)
    with pytest.raises(tj.TTMError, match=message):
        tj.sweep(jnp.sin, X, checkpoint=path)
    assert path.read_bytes() == content


@pytest.mark.parametrize("name", [".", "missing/saved"])
def test_unusable_paths(tmp_path, name):
    with pytest.raises(tj.TTMError, match="cannot be used"):
        tj.sweep(jnp.sin, X, checkpoint=tmp_path / name)


def test_trust_keeps_saved_members_and_needs_the_same_parameters_and_shapes(tmp_path):
    path = tmp_path / "saved"
    tj.sweep(lambda x: x * np.ones((2, 3)), X, chunk_size=4, checkpoint=path)
    path.write_bytes(whole := path.read_bytes()[:-1])
    changed = lambda x: -x * np.ones((2, 3))
    for function, parameters, trust, cause in [
        (changed, X, False, "pass trust_checkpoint=True"),
        (changed, X + 1, True, "different parameters"),
        (lambda x: changed(x).T, X, True, "other shapes"),
        (lambda x: changed(x).astype(int), X, True, "other shapes or types"),
        (changed, X, "no", "`trust_checkpoint` must be"),
    ]:
        with pytest.raises(tj.TTMError, match=cause):
            tj.sweep(function, parameters, checkpoint=path, trust_checkpoint=trust)
        assert path.read_bytes() == whole
    for function in (changed, lambda x: np.zeros((2, 3))):
        result = tj.sweep(function, X, checkpoint=path, trust_checkpoint=True)
        assert_array_equal(result[:, 0, 0], np.where(X < 8, X, -X))


def test_a_checkpoint_of_version_1_resumes_when_trusted(tmp_path):
    """The fixture holds the first four members, from commit f53d5af. It may never change."""
    path = Path(shutil.copyfile(FIXTURES / "v1_sweep.checkpoint", tmp_path / "saved"))
    whole, couplings, grid = path.read_bytes(), np.arange(6) / 4, tj.Grid(np.pi / 5, 5)
    seen = set()

    def member(coupling):
        jax.debug.callback(lambda x: seen.add(float(x)), coupling)
        return tj.solve(*tj.models.two_qubits(coupling=abs(coupling)), grid, 8, memory=8)

    with pytest.raises(tj.TTMError, match="pass trust_checkpoint=True"):
        tj.sweep(member, couplings, checkpoint=path)
    for other in (jnp.sin, lambda x: x * np.ones(1000)):
        with pytest.raises(tj.TTMError, match="other shapes"):
            tj.sweep(other, couplings, checkpoint=path, trust_checkpoint=True)
    assert path.read_bytes() == whole
    for computed in ({1.0, 1.25}, set()):
        seen.clear()
        result = tj.sweep(member, couplings, chunk_size=2, checkpoint=path, trust_checkpoint=True)
        assert seen == computed and path.read_bytes().startswith(whole)
    for k in (2, 5):
        expected = tj.exact(*tj.models.two_qubits(coupling=couplings[k]), grid, 8)
        assert_allclose(result.states[k], expected.states, atol=1e-8)
        assert_allclose(result.times[k], expected.times)


def test_a_planned_solve_is_swept_resumed_and_saved(tmp_path):
    couplings, grid, seen = np.array([1.0, 1.25, 1.5]), tj.Grid(np.pi / 5, 5), set()
    tj.save(tmp_path / "first.h5", first := tj.solve(*tj.models.two_qubits(), grid, 200, tol=1e-6))
    plan = tj.load(tmp_path / "first.h5").plan
    assert plan == first.plan

    def member(coupling):
        jax.debug.callback(lambda x: seen.add(float(x)), coupling)
        return tj.solve(*tj.models.two_qubits(coupling=coupling), grid, 200, plan=plan)

    path = tmp_path / "saved"
    tj.sweep(member, couplings, chunk_size=1, checkpoint=path)
    path.write_bytes(path.read_bytes()[:-1])
    seen.clear()
    tj.save(tmp_path / "all.h5", tj.sweep(member, couplings, chunk_size=1, checkpoint=path))
    result = tj.load(tmp_path / "all.h5")
    assert seen == {1.5} and result.plan == plan and not result.status.any()
    for coupling, states, error in zip(couplings, result.states, result.error, strict=True):
        expected = tj.exact(*tj.models.two_qubits(coupling=coupling), grid, 200).states
        assert abs(states - expected).max() < 1e-6 and error < 1e-6
