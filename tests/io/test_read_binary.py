import gzip
import io
import pickle
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from map_samples import channel, row_stacked, table, write_run

import ttmjax as tj

MAPS = channel()
TIMES = 0.1 * np.arange(7)
RUN = "qubit/dynamics/TEMPO/dt=0.1/kmax=9"


def assert_maps(maps, expected=MAPS, dt=0.1):
    np.testing.assert_allclose(maps.array, expected[..., 1:, :, :].reshape(-1, 6, 4, 4), atol=1e-14)
    assert maps.grid.dt == dt and maps.status == tj.Status.OK


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_quantum_dynamics_needs_no_arguments():
    write_run("out.h5", RUN, MAPS, 0.1)
    with h5py.File("out.h5", "a") as root:
        root["qubit/dynamics/LSC/dt=0.1/init/rho"] = np.zeros((2, 2, 3), complex)
    assert_maps(tj.read_maps("out.h5"))
    assert_maps(tj.read_maps("out.h5", stacking="row", dt=0.1, run=0))
    with h5py.File("out.h5", "a") as root:
        del root[RUN]["dt"]
    assert_maps(tj.read_maps("out.h5"))


@pytest.mark.parametrize("options", [{"stacking": "column"}, {"dt": 0.2}, {"order": "column"}])
def test_an_argument_cannot_contradict_the_file(options):
    write_run("out.h5", RUN, MAPS, 0.1)
    with pytest.raises(tj.TTMError, match=f"`{next(iter(options))}`"):
        tj.read_maps("out.h5", **options)


def test_several_runs_are_listed_and_chosen():
    write_run("out.h5", RUN, MAPS, 0.1)
    write_run("out.h5", "qubit/dynamics/TEMPO/dt=0.15", channel(0.15), 0.15)
    for run in (None, 2, "TEMPO", "HEOM"):
        with pytest.raises(tj.TTMError, match=f"`run`.*0: '{RUN}'; 1: .*dt=0.15"):
            tj.read_maps("out.h5", run=run)
    for run in (0, RUN, f"/{RUN}", "dt=0.1", "kmax"):
        assert_maps(tj.read_maps("out.h5", run=run))
    assert_maps(tj.read_maps("out.h5", run=1), channel(0.15), 0.15)


def test_an_unfinished_run_gives_its_finished_maps():
    write_run("out.h5", RUN, np.concatenate([MAPS, 0 * MAPS]), 0.1)
    with pytest.warns(UserWarning, match="first 6 of its 13"):
        assert_maps(tj.read_maps("out.h5"))


@pytest.mark.parametrize("kind", ["link", "soft link", "virtual", "external"])
def test_other_files_are_not_read(kind):
    write_run("other.h5", "run", MAPS, 0.1)
    data = row_stacked(MAPS[1:]).T
    data.tofile("other.raw")
    with h5py.File("out.h5", "w") as root:
        root["dt"] = 0.1
        if kind == "link":
            root["U0e"] = h5py.ExternalLink("other.h5", "run/U0e")
        elif kind == "soft link":
            root["far"] = h5py.ExternalLink("other.h5", "run")
            root["U0e"] = h5py.SoftLink("/far/U0e")
        elif kind == "virtual":
            layout = h5py.VirtualLayout(data.shape, complex)
            layout[:] = h5py.VirtualSource("other.h5", "run/U0e", data.shape)
            root.create_virtual_dataset("U0e", layout)
        else:
            root.create_dataset("U0e", data.shape, complex, external="other.raw")
    with pytest.raises(tj.TTMError, match=f"is a .*{kind.split()[0]}"):
        tj.read_maps("out.h5")


def test_declared_sizes_meet_the_limit():
    with h5py.File("sparse.h5", "w") as root:
        root.create_dataset("U0e", (4, 4, 10**10), complex, chunks=(4, 4, 100))
    with h5py.File("chunk.h5", "w") as root:
        shapes = {"chunks": (4, 4, 10**7), "maxshape": (4, 4, None)}
        root.create_dataset("U0e", (4, 4, 2), complex, **shapes)
    header = io.BytesIO()
    declared = {"descr": "<c16", "fortran_order": False, "shape": (10**10, 4, 4)}
    np.lib.format.write_array_header_1_0(header, declared)
    with open("header.npy", "wb") as file:
        file.write(header.getvalue())
    with zipfile.ZipFile("header.npz", "w") as archive:
        archive.writestr("maps.npy", header.getvalue())
    for name in ("sparse.h5", "chunk.h5", "header.npy", "header.npz"):
        with pytest.raises(tj.TTMError, match="size limit"):
            tj.read_maps(name)
    np.savez_compressed("packed.npz", np.zeros((10**4, 4, 4), complex))
    with pytest.raises(tj.TTMError, match="size limit"):
        tj.read_maps("packed.npz", max_bytes=10**6)


@pytest.mark.parametrize(
    "array", [MAPS, MAPS[1:], MAPS[None], np.asfortranarray(MAPS), MAPS.astype(">c16"), table(MAPS)]
)
def test_npy(array):
    np.save("maps.npy", array)
    assert_maps(tj.read_maps("maps.npy", dt=0.1, stacking="column"))
    assert_maps(tj.read_maps("maps.npy", grid=tj.Grid(0.1), stacking="row"), row_stacked(MAPS))
    with pytest.raises(tj.TTMError, match="`stacking`"):
        tj.read_maps("maps.npy", dt=0.1)


@pytest.mark.parametrize(
    "arrays",
    [
        {"maps": MAPS, "times": TIMES},
        {"E": MAPS[1:], "t": TIMES[1:], "H": np.eye(4)},
        {"arr_0": MAPS[1:], "tlist": TIMES},
        {"maps": MAPS, "time": TIMES.astype(np.float32).astype(float).round(6)},
        {"maps": MAPS, "dt": 0.1, "rho": np.zeros((7, 2, 2))},
    ],
)
def test_npz(arrays):
    np.savez_compressed("maps.npz", **arrays)
    assert_maps(tj.read_maps("maps.npz", stacking="column"))
    np.savez("maps.npz", stacking="row", **arrays)
    assert_maps(tj.read_maps("maps.npz"), row_stacked(MAPS))


def test_npz_with_several_arrays_of_maps():
    np.savez("maps.npz", slow=MAPS, fast=channel(0.2), dt=0.1, stacking="column")
    with pytest.raises(tj.TTMError, match="0: 'slow'; 1: 'fast'"):
        tj.read_maps("maps.npz")
    assert_maps(tj.read_maps("maps.npz", run="fast"), channel(0.2))


def test_several_starts_need_their_grid():
    family = np.stack([MAPS, channel(0.2)])
    np.save("maps.npy", family)
    with pytest.raises(tj.TTMError, match="2 starts.*`grid`"):
        tj.read_maps("maps.npy", dt=0.1, stacking="column")
    maps = tj.read_maps("maps.npy", grid=tj.Grid(0.1, transient=1), stacking="column")
    assert_maps(maps, family)
    assert (maps.grid.period, maps.grid.transient) == (1, 1)
    uneven = tj.read_maps("maps.npy", grid=tj.Grid.from_times([0, 1, 3]), stacking="column")
    assert uneven.grid.points.tolist() == [0, 1, 3]
    np.savez("maps.npz", maps=family, times=TIMES, period=2, stacking="column")
    assert_maps(tj.read_maps("maps.npz"), family)


@pytest.mark.parametrize(
    "array, message",
    [
        (np.array([{}, {}]), "pickled"),
        (MAPS.T, r"\(4, 4, 7\).*moveaxis"),
        (np.where(MAPS == 0, np.nan, MAPS), "NaN"),
        (MAPS[:0], "empty"),
        (MAPS.astype(str), "numbers"),
    ],
)
@pytest.mark.parametrize("write", [np.save, np.savez])
def test_bad_arrays(array, message, write):
    with open("maps", "wb") as file:
        write(file, array)
    with pytest.raises(tj.TTMError, match=message):
        tj.read_maps("maps", dt=0.1, stacking="row")


def test_truncated_and_foreign_files():
    np.save("maps.npy", MAPS)
    np.savez("maps.npz", MAPS)
    write_run("maps.h5", RUN, MAPS, 0.1)
    for name in ("maps.npy", "maps.npz", "maps.h5"):
        with open(name, "r+b") as file:
            file.truncate(1000)
        with pytest.raises(tj.TTMError, match="truncated"):
            tj.read_maps(name, dt=0.1, stacking="row")
    with h5py.File("other.h5", "w") as root:
        root["x"] = 1
    with zipfile.ZipFile("book.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")
    for name, message in {"other.h5": "U0e", "book.xlsx": "CSV", ".": "directory"}.items():
        with pytest.raises(tj.TTMError, match=message):
            tj.read_maps(name)
    with pytest.raises(FileNotFoundError, match="absent.h5"):
        tj.read_maps("absent.h5")


def test_our_own_files():
    tj.save("maps.h5", tj.Maps.from_superoperators(MAPS, tj.Grid(0.1), stacking="column"))
    assert_maps(tj.read_maps("maps.h5"))
    with pytest.raises(tj.TTMError, match="`dt` is 0.2"):
        tj.read_maps("maps.h5", dt=0.2)
    tj.save("reference.h5", np.eye(2) / 2)
    with pytest.raises(tj.TTMError, match="reference, not Maps.*load"):
        tj.read_maps("reference.h5")


def slow_memory(length):
    """Maps of a mixture of two channels, whose transfer tensors fade slowly."""
    return (channel(0.1, length) + channel(0.3, length)) / 2


@pytest.mark.parametrize("sign", ["short tensors", "padded tensors", "all tensors", "rmax"])
def test_the_programs_own_extrapolation_is_not_data(sign):
    maps, tensors = list(slow_memory(4)), []
    remembered = lambda k: sum(t @ maps[k - lag] for lag, t in enumerate(tensors, 1))
    for k in range(1, 5):
        tensors.append(maps[k] - remembered(k))
    for k in range(5, 31):
        maps.append(remembered(k))
    run = "qubit/TEMPO-TTM/rmax=4/maxdim=9" if sign == "rmax" else RUN
    write_run("out.h5", run, np.array(maps), 0.1)
    later = {"short tensors": [], "padded tensors": [0] * 26, "all tensors": [1e-16] * 26}
    if sign in later:
        with h5py.File("out.h5", "a") as root:
            stored = np.array(tensors + [size * MAPS[1] for size in later[sign]])
            root[run]["T0e"] = row_stacked(stored).T
    with pytest.warns(UserWarning, match="first 4 of the run's 30 maps were simulated"):
        found = tj.read_maps("out.h5")
    np.testing.assert_allclose(found.array[0], slow_memory(4)[1:], atol=1e-14)


@pytest.mark.filterwarnings("error")
def test_a_memoryless_or_fading_run_is_read_whole():
    fading = MAPS * np.exp(-3 * np.arange(7))[:, None, None]
    write_run("out.h5", RUN, fading, 0.1)
    with h5py.File("out.h5", "a") as root:
        root[RUN]["T0e"] = row_stacked(fading[1:] * np.eye(6)[0, :, None, None]).T
    assert_maps(tj.read_maps("out.h5"), fading)
    np.save("maps.npy", fading.round(5))
    assert tj.read_maps("maps.npy", dt=0.1, stacking="column").length == 6


LEFTOVERS = {
    "addresses": np.full((4, 4), 6.9e-310 + 4.6e-310j),
    "huge": np.diag([6.9e-310, 1e250, 0, 0]),
    "NaN": np.diag([0, np.nan, 0, 0]),
    "other data": np.arange(16).reshape(4, 4) * (0.1 + 0.1j),
    "a stray number": np.diag([0.25, 0, 0, 6.9e-310]),
}


@pytest.mark.parametrize("loss", [0, 1])
@pytest.mark.parametrize("kind", LEFTOVERS)
def test_uninitialised_memory_is_dropped(kind, loss):
    maps = MAPS * np.exp(-loss * TIMES)[:, None, None]
    write_run("out.h5", RUN, np.concatenate([maps, [LEFTOVERS[kind]], MAPS[1:3]]), 0.1)
    with pytest.warns(UserWarning, match="unfinished.* first 6 of its 9") as caught:
        assert_maps(tj.read_maps("out.h5"), maps)
    assert [warning.filename for warning in caught] == [__file__]


def test_an_unfilled_end_is_dropped_in_any_format():
    maps = np.concatenate([MAPS, [LEFTOVERS["addresses"], 0 * MAPS[0]]])
    np.savez("maps.npz", maps=maps, t=0.1 * np.arange(9))
    np.savetxt("maps.txt", table(maps))
    for name in ("maps.npz", "maps.txt"):
        with pytest.warns(UserWarning, match="unfinished.* first 7 of its 9"):
            assert_maps(tj.read_maps(name, stacking="column"))


def test_any_programs_dataset_of_maps():
    with h5py.File("out.h5", "w") as root:
        root.update({"a/Us": MAPS, "a/dUs": MAPS / 2, "t": TIMES, "stacking": "column"})
    assert_maps(tj.read_maps("out.h5", dataset="Us"))
    with pytest.raises(tj.TTMError, match="several.*'a/Us'"):
        tj.read_maps("out.h5")


def test_a_missing_filter_is_named():
    with h5py.File("out.h5", "w") as root:
        root["dt"] = 0.1
        packed = {"compression": 511, "allow_unknown_filter": True, "chunks": (4, 4, 6)}
        dataset = root.create_dataset("U0e", (4, 4, 6), complex, **packed)
        dataset.id.write_direct_chunk((0, 0, 0), b"packed")
    with pytest.raises(tj.TTMError, match="filter 511.*not installed.*hdf5plugin"):
        tj.read_maps("out.h5")


@pytest.mark.parametrize(
    "content, cause",
    [
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (b"\n<!DOCTYPE html>", "web page"),
        (gzip.compress(b"0 1 0", mtime=0), "compressed"),
        (pickle.dumps([1.0]), "pickle"),
        (b"MATLAB 5.0 MAT-file, Platform", "-v7.3"),
    ],
)
def test_other_things_than_data_are_named(content, cause):
    Path("maps.h5").write_bytes(content)
    with pytest.raises(tj.TTMError, match=cause):
        tj.read_maps("maps.h5")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "arrays",
    [
        {"T": [300.0], "dt": 0.1},
        {"T": [77.0, 300.0], "dt": 0.1},
        {"t": [1.0], "dt": 0.1},
        {"T": 10 * TIMES, "times": TIMES},
        {"T (K)": 10 * TIMES, "dt": 0.1},
        {"t": [1.0, 2.0], "time": TIMES},
        {"T": TIMES, "dt": 0.1},
    ],
)
def test_a_parameter_is_not_taken_for_the_times(arrays):
    np.savez("maps.npz", maps=MAPS, **arrays)
    assert_maps(tj.read_maps("maps.npz", stacking="column"))


def test_a_capital_t_is_never_the_times_in_silence():
    np.savez("maps.npz", maps=MAPS, T=TIMES, stacking="column")
    with pytest.warns(UserWarning, match="'T' is taken for the times"):
        assert_maps(tj.read_maps("maps.npz"))
    np.savez("maps.npz", maps=MAPS, T=np.full(7, 300.0), stacking="column")
    with pytest.raises(tj.TTMError, match="temperature, pass `dt`"):
        tj.read_maps("maps.npz")
    with pytest.warns(UserWarning, match="'T' is not taken"):
        assert_maps(tj.read_maps("maps.npz", dt=0.1))
    np.savez("maps.npz", maps=MAPS, T=[300.0], period=0.63, stacking="column")
    with pytest.raises(tj.TTMError, match="gives no times"), pytest.warns(match="no count"):
        tj.read_maps("maps.npz")
