import io
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import plain
import pytest
from map_samples import channel, table, write_run

import ttmjax as tj
from ttmjax.__main__ import main

MAPS = channel()
LONG = channel(length=60)


def expected_states(rho):
    return np.array([plain.unvec(step @ plain.vec(rho)) for step in LONG])


def states_in(csv):
    rows = np.loadtxt(io.StringIO(csv), delimiter=",", skiprows=1)
    np.testing.assert_allclose(rows[:, 0], 0.1 * np.arange(61), atol=1e-14)
    return (rows[:, 1::2] + 1j * rows[:, 2::2]).reshape(-1, 2, 2)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_run("maps.h5", "qubit/dynamics/TEMPO", MAPS, 0.1)
    np.savetxt("maps.csv", table(MAPS), delimiter=",")

    def run(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def test_inspect(run):
    status, out, err = run("inspect maps.h5")
    assert (status, err) == (0, "")
    assert "d=2, length=6" in out and "Choi" in out and "stable" in out and "diverges" not in out


@pytest.mark.parametrize(
    "options, rho",
    [
        ("maps.h5", [[1, 0], [0, 0]]),
        ("maps.h5 --state 1 --time 6 --memory 2 --repair trace", [[0, 0], [0, 1]]),
        ("maps.csv --stacking column --state [1,1j] --steps 60", [[0.5, -0.5j], [0.5j, 0.5]]),
        ("maps.h5 --state [[0.7,0.1j],[-0.1j,0.3]] --fit", [[0.7, 0.1j], [-0.1j, 0.3]]),
    ],
)
def test_propagate_prints_csv(run, options, rho):
    status, out, _ = run(f"propagate {options}")
    assert status == 0 and out.startswith("time,re_rho_0_0,im_rho_0_0,re_rho_0_1,")
    np.testing.assert_allclose(states_in(out), expected_states(rho), atol=1e-11)


def test_the_remedy_for_a_first_row_that_is_a_step_in(run):
    np.savetxt("late.csv", table(MAPS[1:]), delimiter=",")
    with pytest.raises(tj.TTMError, match=r"grid=Grid\(dt, t0=-dt\)"):
        tj.read_maps("late.csv", stacking="column")
    maps = tj.read_maps("late.csv", stacking="column", grid=tj.Grid(0.1, t0=-0.1))
    np.testing.assert_allclose(maps.array[0], MAPS[1:], atol=1e-14)
    status, _, err = run("propagate late.csv --stacking column")
    assert status == 1 and "--dt 0.1 --t0=-0.1" in err
    status, out, _ = run("propagate late.csv --stacking column --dt 0.1 --t0=-0.1 --steps 60")
    last = np.loadtxt(io.StringIO(out), delimiter=",", skiprows=1)[-1]
    assert status == 0 and last[0] == pytest.approx(5.9)
    np.testing.assert_allclose(last[1::2], expected_states(np.diag([1, 0]))[-1].real.ravel())


def test_each_output_format(run):
    expected = expected_states(np.diag([1, 0]))
    tj.save("tensors.h5", tj.transfer_tensors(tj.read_maps("maps.h5")))
    for name in ("out.csv", "out.h5", "out.png"):
        assert run(f"propagate tensors.h5 -o {name}")[:2] == (0, "")
    np.testing.assert_allclose(states_in(Path("out.csv").read_text()), expected, atol=1e-12)
    np.testing.assert_allclose(tj.load("out.h5").states, expected, atol=1e-12)
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
    assert run("inspect out.h5")[1].startswith("Solution(times=(61,)")


def test_a_driven_process_read_as_stationary_is_reported(run):
    def driven(t):
        return plain.liouvillian(-plain.X + 12 * np.cos(10 * t) * plain.Z)

    write_run("driven.h5", "run", channel(generator=driven), 0.1)
    assert "Propagation diverges" in run("inspect driven.h5")[1]
    status, out, err = run("propagate driven.h5 -o out.csv")
    assert (status, out, err.count("\n")) == (1, "", 1) and "diverges" in err and "driven" in err
    assert not Path("out.csv").exists()
    status, out, err = run("propagate driven.h5 --force")
    assert status == 0 and "warning" in err and abs(states_in(out)).max() > 10


def test_a_periodic_drive(run):
    even, odd = MAPS[1], channel(0.3)[1]
    np.save("driven.npy", [[even], [odd]])
    status, out, _ = run("propagate driven.npy --dt 0.1 --period 2 --stacking column --steps 60")
    last = plain.unvec(np.linalg.matrix_power(odd @ even, 30)[:, 0])
    assert status == 0
    np.testing.assert_allclose(states_in(out)[-1], last, atol=1e-12)


@pytest.mark.parametrize(
    "line, cause",
    [
        ("", "required"),
        ("inspect absent.h5", "no such file"),
        ("inspect maps.csv", "--stacking"),
        ("inspect maps.h5 --run HEOM", "--run"),
        ("inspect maps.h5 --period 2", "--dt"),
        ("inspect maps.h5 --memory 7", "--memory is 7"),
        ("propagate maps.h5 --memory 0", "--memory"),
        ("propagate maps.h5 --steps many", "--steps"),
        ("propagate maps.h5 --steps -1", "--steps"),
        ("propagate maps.h5 --steps 1000000000000", "--save-every"),
        ("propagate maps.h5 --time nan", "--time"),
        ("propagate maps.h5 --state 2", "level from 0 to 1"),
        ("propagate maps.h5 --state [1,0,0]", "--state"),
        ("propagate maps.h5 --state [[1,0],[0,1]]", "trace 1"),
        ("propagate maps.h5 --state [[2,0],[0,-1]]", "--state is not a density matrix"),
        ("propagate maps.h5 -o out.doc", ".csv"),
        ("propagate maps.h5 -o absent/out.csv", "no directory"),
        ("propagate maps.h5 -o ./maps.h5", "is the input"),
        ("propagate maps.csv --stacking column -o link.csv --force", "is the input"),
    ],
)
def test_errors_take_one_line_and_lose_nothing(run, line, cause):
    Path("link.csv").symlink_to("maps.csv")
    before = {file: file.read_bytes() for file in Path().iterdir()}
    status, _, err = run(line)
    assert status != 0 and err.count("\n") == 1 and cause in err
    assert {file: file.read_bytes() for file in Path().iterdir()} == before


def test_a_fits_error_is_printed_or_its_absence_explained(run):
    mixture = (LONG + channel(0.3, 60)) / 2
    noise = 1e-7 * np.random.default_rng(0).normal(size=(30, 4, 4))
    np.save("long.npy", mixture[1:31] + noise)
    status, out, err = run("propagate long.npy --dt 0.1 --stacking column --fit --steps 60")
    errors = states_in(out) - np.array([plain.unvec(step[:, 0]) for step in mixture])
    printed = float(re.search(r"estimated error (\S+)", err)[1])
    assert status == 0 and np.linalg.norm(errors, "nuc", axis=(1, 2)).max() <= printed < 0.1
    np.save("short.npy", mixture[:4])
    status, _, err = run("propagate short.npy --dt 0.1 --stacking column --steps 5")
    assert status == 0 and "warning: the error is unknown: the maps are too short" in err


def test_the_trace_is_the_users_choice(run):
    write_run("leaky.h5", "run", MAPS * np.exp(-1e-4 * np.arange(7))[:, None, None], 0.1)
    tj.save("tensors.h5", tj.transfer_tensors(tj.read_maps("leaky.h5")))
    for choice, last in (("lost", np.exp(-60e-4)), ("kept", 1)):
        status, out, _ = run(f"propagate leaky.h5 --trace {choice}")
        assert status == 0 and np.trace(states_in(out)[-1]) == pytest.approx(last, abs=1e-9)
    assert "need maps" in run("propagate tensors.h5 --trace kept")[2]


def test_as_a_program_it_computes_in_double_precision(run):
    command = [sys.executable, "-m", "ttmjax", "propagate", "maps.h5"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    expected = expected_states(np.diag([1, 0]))
    np.testing.assert_allclose(states_in(result.stdout), expected, atol=1e-12)
