"""Sets of files give the maps of the arrays that they hold, or a message that names the file."""

import io
import itertools
import re
from pathlib import Path

import h5py
import numpy as np
import plain
import pytest
from map_samples import channel, row_stacked

import ttmjax as tj
from ttmjax.__main__ import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MAPS = channel()
TIMES = 0.1 * np.arange(7)
PURE = [np.outer(k, np.conj(k)) for k in ([1, 0], [0, 1], [0.6, 0.8], [0.6, 0.8j])]
UNITS = np.eye(4).reshape(4, 2, 2)
TEMPLATE = "U_{i}{j}{k}{l}_*.txt"
HEADER = ["t", *(f"{part}_{i}_{j}" for i in (0, 1) for j in (0, 1) for part in ("re", "im"))]


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def evolve(rho, maps=MAPS):
    return np.array([plain.unvec(step @ plain.vec(rho)) for step in maps], complex)


def columns(values, times=TIMES):
    return np.column_stack(
        [times, np.ascontiguousarray(values).reshape(len(times), -1).view(float)]
    )


def text(rows, separator="\t", header="", form="%.16e"):
    stream = io.StringIO()
    np.savetxt(stream, rows, form, separator, header=header, comments="")
    return stream.getvalue()


def write(name, content):
    """Text, bytes, an array, or named arrays; those under "hdf5" go to an HDF5 file."""
    if isinstance(content, dict) and "hdf5" in content:
        with h5py.File(name, "w") as root:
            root.update(content["hdf5"])
    elif isinstance(content, str | bytes):
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    else:
        with open(name, "wb") as file:
            np.savez(file, **content) if isinstance(content, dict) else np.save(file, content)


def write_runs(form=lambda states: text(columns(states)), inputs=PURE, maps=MAPS):
    for index, rho in enumerate(inputs):
        write(f"run [{index}].dat", form(evolve(rho, maps)))


def write_elements(form=lambda values: text(columns(values)), maps=MAPS, first=0):
    d = round(maps.shape[-1] ** 0.5)
    for i, j, k, m in itertools.product(range(d), repeat=4):
        values = evolve(np.outer(np.eye(d)[k], np.eye(d)[m]), maps)[:, i, j]
        write(f"U_{i + first}{j + first}{k + first}{m + first}_b5_t0.1500.txt", form(values))


def assert_maps(maps, expected=MAPS):
    np.testing.assert_allclose(maps.array[0], expected[1:], rtol=0, atol=1e-13)
    assert (maps.grid.dt, maps.grid.t0) == (pytest.approx(0.1, rel=1e-14), 0)


def matlab(array):
    return np.rec.fromarrays([array.real, array.imag], names="real,imag")


TEXTS = {
    "tabs": text,
    "commas": lambda rows: text(rows, ",", form="%.17g"),
    "decimal commas": lambda rows: text(rows, ";", form="%.17g").replace(".", ","),
    "tabs and decimal commas": lambda rows: text(rows, form="%.17g").replace(".", ","),
    "title and footer": lambda rows: f"Run 3, T = 300 K\n7 0.1\n\n{text(rows)}\nDone in 3 s\n",
    "comments": lambda rows: "# 0 1 0\n" + text(rows).replace("\n", " ! 1 2 3\n\n"),
    "pandas": lambda rows: text(rows, ",", ",".join(map(str, range(rows.shape[1])))),
    "row numbers": lambda rows: text(np.column_stack([range(7), rows])),
    "latest first": lambda rows: text(rows[::-1]),
    "Fortran": lambda rows: text(rows, "", form="%23.16E").replace("E", "D"),
    "Excel": lambda rows: text(rows).replace("\n", "\t\r\n").encode("utf-16"),
    "npy": lambda rows: rows,
}


@pytest.mark.parametrize("form", TEXTS)
def test_each_form_of_table(form):
    write_runs(lambda states: TEXTS[form](columns(states)))
    assert_maps(tj.read_maps("run*", stacking="row"))
    write_elements(lambda values: TEXTS[form](columns(values)))
    assert_maps(tj.read_maps(TEMPLATE))


RUNS = {
    "by columns": (lambda s: text(columns(s.swapaxes(1, 2))), {"stacking": "column"}),
    "blocks": (lambda s: text(columns(s)[:, [0, 1, 3, 5, 7, 2, 4, 6, 8]]), {"stacking": "row"}),
    "no times": (lambda s: text(columns(s)[:, 1:]), {"stacking": "row", "dt": 0.1}),
    "complex": (lambda s: text(np.c_[TIMES, s.reshape(7, 4)], " "), {"stacking": "row"}),
    "complex with a header": (
        lambda s: text(np.c_[TIMES, s.swapaxes(1, 2).reshape(7, 4)], " ", "t r00 r10 r01 r11"),
        {},
    ),
    "parts apart": (lambda s: {"hdf5": {"rho_re": s.real, "rho_im": s.imag, "t": TIMES}}, {}),
    "header": (lambda s: text(columns(s)[:, ::-1], ",", ",".join(HEADER[::-1])), {}),
    "further columns": (
        lambda s: text(np.c_[columns(s), [[300, 1]] * 7], " ", " ".join([*HEADER, "T", "trace"])),
        {},
    ),
    "npy": (lambda s: s, {"dt": 0.1}),
    "matrices need no stacking": (lambda s: s, {"dt": 0.1, "stacking": "column"}),
    "npz": (lambda s: {"states": s, "tlist": TIMES, "H": np.eye(2), "T": [300.0]}, {}),
    "flat": (lambda s: {"hdf5": {"rho": s.reshape(7, 4), "t": TIMES}}, {"stacking": "row"}),
    "stored stacking": (lambda s: {"rho": s.reshape(7, 4), "t": TIMES, "stacking": "row"}, {}),
    "named": (
        lambda s: {"hdf5": {"a/b/rho": s, "a/b/rho_dot": 0 * s, "a/time": TIMES}},
        {"dataset": "rho"},
    ),
    "Julia": (lambda s: {"hdf5": {"rho": s.T, "dt": 0.1}}, {"order": "column"}),
    "MATLAB": (
        lambda s: {"hdf5": {"rho": matlab(s.swapaxes(1, 2)), "t": TIMES[None]}},
        {"order": "column"},
    ),
}


@pytest.mark.parametrize("inputs", [PURE, UNITS, [*PURE[::-1], np.eye(2) / 2]])
@pytest.mark.parametrize("form", RUNS)
def test_each_form_of_run(form, inputs):
    write_runs(RUNS[form][0], inputs)
    assert_maps(tj.read_maps(Path().iterdir(), **RUNS[form][1]))


ELEMENTS = {
    "header": (lambda v: text(columns(v)[:, ::-1], ",", "Im U,Re U,Time (fs)"), {}),
    "further columns": (lambda v: text(np.c_[columns(v), abs(v)], " ", "# t re im abs"), {}),
    "no times": (lambda v: text(columns(v)[:, 1:], ",", form="%.17g"), {"dt": 0.1}),
    "no identity": (lambda v: text(columns(v)[1:]), {}),
    "C++": (lambda v: text(columns(v), form="%.1f (%.17g,%.17g)"), {}),
    "npy": (lambda v: v, {"dt": 0.1}),
    "parts apart": (lambda v: {"ReU": v.real, "ImU": v.imag, "t": TIMES}, {"dataset": "ReU"}),
    "npz": (lambda v: {"U": v, "t": TIMES}, {}),
    "hdf5": (lambda v: {"hdf5": {"U": v, "dU": v / 2, "time": TIMES}}, {"dataset": "U"}),
}


@pytest.mark.parametrize("form", ELEMENTS)
def test_each_form_of_element(form):
    write_elements(ELEMENTS[form][0], first=1)
    assert_maps(tj.read_maps(TEMPLATE, **ELEMENTS[form][1]))


def test_real_elements_beside_their_times():
    dephasing = np.array([np.diag([1, c, c, 1]) for c in np.exp(-TIMES)])
    write_elements(lambda values: text(columns(values)[:, :2], ",", form="%.17g"), dephasing)
    with pytest.warns(UserWarning, match="no imaginary parts"):
        assert_maps(tj.read_maps(TEMPLATE), dephasing)


def test_a_qutrit():
    rng = np.random.default_rng(1)
    maps = channel(
        generator=plain.liouvillian(plain.random_hermitian(rng, 3), [plain.random_matrix(rng, 3)])
    )
    write_runs(inputs=np.eye(9).reshape(9, 3, 3), maps=maps)
    write_elements(maps=maps)
    assert_maps(tj.read_maps("run*", stacking="row"), maps)
    assert_maps(tj.read_maps(TEMPLATE), maps)


def test_elements_by_row_and_column_or_by_a_dictionary():
    for row, column in np.ndindex(4, 4):
        Path(f"to {row}").mkdir(exist_ok=True)
        write(f"to {row}/from {column}", text(columns(MAPS[:, row, column])))
    template = "to {row}/from {column}"
    listed = {key: "to {}/from {}".format(*key) for key in np.ndindex(4, 4)}
    for path in (template, listed):
        assert_maps(tj.read_maps(path, stacking="column"))
        assert_maps(tj.read_maps(path, stacking="row"), row_stacked(MAPS))
        with pytest.raises(tj.TTMError, match="`stacking`"):
            tj.read_maps(path)
    with pytest.raises(tj.TTMError, match="transposes keep it"):
        tj.read_maps("to {column}/from {row}", stacking="column")
    del listed[1, 2]
    with pytest.raises(tj.TTMError, match=r"element \(1, 2\) is missing"):
        tj.read_maps(listed)


def change(name, edit):
    write(name, text(edit(np.loadtxt(name))))


SHARED_FAULTS = {
    "it has 6 rows, but .* has 7.* begins at line 1": lambda rows: rows[:-1],
    r"line 2 has t = 0\.101, but .* has 0\.1 there": lambda rows: (
        rows * np.r_[1.01, np.ones(rows.shape[1] - 1)]
    ),
    "line 3, column 1 holds 'nan'": lambda rows: np.where(rows == 0.2, np.nan, rows),
    r"its rows have \d+ columns": lambda rows: np.c_[rows, rows[:, :2]],
}


@pytest.mark.parametrize("message", SHARED_FAULTS)
def test_the_odd_file_is_named(message):
    write_runs()
    write_elements()
    for path, name in (("run*", "run [0].dat"), (TEMPLATE, "U_0110_b5_t0.1500.txt")):
        change(name, SHARED_FAULTS[message])
        with pytest.raises(tj.TTMError, match=f"^{re.escape(name)}: {message}"):
            tj.read_maps(path, stacking="row")


@pytest.mark.parametrize(
    "edit, message",
    [(lambda rows: rows[:, :2], "no imaginary part"), (lambda rows: rows + [0, 1, 0], "differs")],
)
def test_an_element_must_fit_its_conjugate(edit, message):
    write_elements()
    change("U_0110_b5_t0.1500.txt", edit)
    with pytest.raises(tj.TTMError, match=f"U_0110.*{message}.*U_1001"):
        tj.read_maps(TEMPLATE)


def test_elements_are_never_guessed():
    write_elements()
    for path, message in {
        "U_*": r"one element of the map.*\{i\}\{j\}",
        "U_{a}{b}{c}{d}*": "not the indices",
        "V_{i}{j}{k}{l}*": "no file matches",
        "*{i}{j}{k}{l}*": "several places",
    }.items():
        with pytest.raises(tj.TTMError, match=message):
            tj.read_maps(path, stacking="row")
    with pytest.raises(tj.TTMError, match="size limit"):
        tj.read_maps(TEMPLATE, max_bytes=1000)
    write("U_0110_b6.txt", "0 0 0")
    with pytest.raises(tj.TTMError, match="U_0110_b5.* and U_0110_b6.txt both hold"):
        tj.read_maps(TEMPLATE)
    for file in Path().glob("U_0110*"):
        file.unlink()
    with pytest.raises(tj.TTMError, match=r"U_0110_\*\.txt is missing.* 16 files.* are 15"):
        tj.read_maps(TEMPLATE)


OTHER = text(columns(evolve(np.eye(2) / 2, channel(0.5))))
RUN_FAULTS = {
    r"rank 3.*run \[0\].dat, run \[1\].dat, run \[2\].dat\. Add": lambda: write_runs(
        inputs=PURE[:3]
    ),
    r"run \[1\].dat and run \[3\].dat begin with the same": lambda: write_runs(
        inputs=[*PURE[:3], PURE[1]]
    ),
    "begin with its initial state": lambda: write_runs(lambda s: text(columns(s)[1:])),
    "time last.*`order`": lambda: write_runs(lambda s: s.T),
    "several datasets.*'a'; 'b'": lambda: write_runs(lambda s: {"hdf5": {"a": s, "b": s}}),
    "run other.* lies .* from the best": lambda: (write_runs(), write("run other", OTHER)),
    "no file matches": lambda: None,
    "as whole maps do": lambda: write_runs(lambda s: MAPS),
    r"Hermitian.* in run \[2\].dat, or": lambda: (
        write_runs(),
        change("run [2].dat", lambda rows: rows[:, [0, 1, 3, 5, 7, 2, 4, 6, 8]]),
    ),
}


@pytest.mark.parametrize("message", RUN_FAULTS)
def test_faults_of_runs(message):
    RUN_FAULTS[message]()
    with pytest.raises(tj.TTMError, match=message):
        tj.read_maps("run*", stacking="row")


def test_runs_need_their_convention_and_may_start_later():
    write_runs(lambda states: text(columns(states, 5 + TIMES)))
    with pytest.raises(tj.TTMError, match="`stacking`"):
        tj.read_maps("run*")
    maps = tj.read_maps("run*", stacking="row", grid=tj.Grid(0.1, t0=5.0))
    np.testing.assert_allclose(maps.array[0], MAPS[1:], atol=1e-13)


def test_an_unfinished_run_shortens_the_set():
    write_runs()
    change("run [2].dat", lambda rows: np.c_[TIMES, rows[:, 1:] * (TIMES < 0.45)[:, None]])
    with pytest.warns(UserWarning, match=r"run \[2\].dat is unfinished.* first 5 of its 7"):
        assert_maps(tj.read_maps("run*", stacking="row"), MAPS[:5])


@pytest.mark.parametrize("indices", [["0000"], ["0101", "1010"], ["0110"]])
def test_an_unfinished_element_shortens_the_set(indices):
    write_elements()
    for name in (f"U_{index}_b5_t0.1500.txt" for index in indices):
        change(name, lambda rows: np.c_[TIMES, rows[:, 1:] * (TIMES < 0.45)[:, None]])
    with pytest.warns(UserWarning, match=f"U_{indices[0]}.* is unfinished.* first 5 of its 7"):
        assert_maps(tj.read_maps(TEMPLATE), MAPS[:5])


def test_a_small_slip_in_one_file_is_named():
    write_runs()
    write_elements()
    for path, name in (("run*", "run [2].dat"), (TEMPLATE, "U_0000_b5_t0.1500.txt")):
        change(name, lambda rows: rows + 0.01 * np.outer(TIMES > 0.55, np.eye(rows.shape[1])[2]))
        with pytest.warns(UserWarning, match=re.escape(name)):
            tj.read_maps(path, stacking="row")


@pytest.mark.parametrize("inputs", [PURE, UNITS])
def test_runs_without_times_that_lack_their_initial_states(inputs):
    write_runs(lambda states: states[1:], inputs)
    with pytest.warns(UserWarning, match="no times.*neither pure"):
        tj.read_maps(["run*0*", "run*1*", "run*2*", "run*3*"], dt=0.1)


def test_modulus_and_phase_are_not_taken_for_parts():
    write_elements(lambda v: text(np.c_[TIMES, abs(v), np.angle(v)], header="t abs phase"))
    with pytest.raises(tj.TTMError, match="U_0000.*names a phase"):
        tj.read_maps(TEMPLATE)


def test_maps_whose_parts_lie_apart():
    write("maps.h5", {"hdf5": {"U/real": MAPS.real, "U/imag": MAPS.imag, "t": TIMES}})
    for dataset in (None, "U", "real"):
        assert_maps(tj.read_maps("maps.h5", dataset=dataset, stacking="column"))


def test_the_command_line_takes_both_kinds_and_keeps_its_inputs(capsys):
    write_runs(lambda states: {"hdf5": {"rho": states, "error": 0 * states, "t": TIMES}})
    runs = [str(file.rename(file.with_suffix(".h5"))) for file in Path().glob("run*")]
    write_elements()
    for source in ([*runs, "--dataset", "rho"], ["run*", "--dataset", "rho"], [TEMPLATE]):
        assert main(["propagate", *source, "-o", "out.h5"]) == 0
        expected = evolve(PURE[0], channel(length=60))
        np.testing.assert_allclose(tj.load("out.h5").states, expected, atol=1e-11)
    assert main(["inspect", *runs]) == main(["propagate", "run*", "-o", runs[2]]) == 1
    assert re.search("Set --dataset.*\n.*is the input", capsys.readouterr().err)
