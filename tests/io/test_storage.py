import dataclasses
import os
import shutil
import subprocess
import sys
import typing
from pathlib import Path

import equinox as eqx
import h5py
import jax
import numpy as np
import pytest
from jaxtyping import Array, Float
from map_samples import channel

import ttmjax as tj
from ttmjax._io.classes import CLASSES
from ttmjax._operational.kernels.kernel import Kernel
from ttmjax._operational.kernels.master_equation import InitialState, MasterEquation
from ttmjax._operational.maps.preparations import Superchannel
from ttmjax._operational.tensors.tensors import FitReport
from ttmjax._workflows.optimize.optimize import OptimizedReference

FIXTURES = Path(__file__).parents[1] / "fixtures"
OK = np.int32(0)


def ramp(*shape):
    return (np.arange(np.prod(shape)) * (1 - 0.5j) / 7).reshape(shape)


# What the files `fixtures/v1_*.h5` hold. Neither may ever change.
VERSION_1 = {
    "maps": tj.Maps(ramp(3, 2, 4, 4), tj.Grid(0.1, 2, 1, t0=-1.5), OK, np.float64(1e-7)),
    "tensors": tj.Tensors(
        ramp(2, 1, 4, 4),
        tj.Grid.from_times([0.0, 0.1, 0.4]),
        OK,
        FitReport(True, np.float64(1e-9), np.float64(1e-5), np.float64(1e-2)),
        ramp(2, 4, 4),
    ),
    "solution": tj.Solution(
        np.arange(3) / 4, ramp(3, 2, 2), ramp(1, 3).real, np.int32(4), 8, np.float64(np.inf)
    ),
    "reference": ramp(2, 3, 3),
    "trainable": tj.TrainableReference(ramp(2, 3, 2, 1).real, 2.5),
    "optimized": OptimizedReference(ramp(2, 2, 2), ramp(3).real, *ramp(4).real, 5, "free limit"),
}
KERNEL = Kernel(ramp(2, 3, 4, 4), ramp(3, 4, 4), tj.Grid(0.5, 2), OK)
INITIAL = InitialState(ramp(2, 2), np.True_, np.float64(1.5), True)
# Likewise for `fixtures/v2_*.h5`.
VERSION_2 = {
    "equation": MasterEquation(ramp(3, 4, 4), KERNEL, ramp(5, 2, 2), None, INITIAL),
    "superchannel": Superchannel(ramp(2, 4, 4, 4), tj.Grid(0.5), OK),
    "planned": dataclasses.replace(
        VERSION_1["solution"],
        plan=tj.Plan(tol=1e-6, lead=2, stride=5, rank=9, accuracy=1e-9, dense=True),
    ),
}
OBJECTS = {
    **VERSION_1,
    **VERSION_2,
    "plain tensors": tj.Tensors(ramp(1, 2, 4, 4).astype(np.complex64), tj.Grid(2), OK),
    "no states": dataclasses.replace(VERSION_1["solution"], states=None),
    "no observables": dataclasses.replace(VERSION_1["solution"], expect=np.zeros((0, 3))),
    "diverged": dataclasses.replace(VERSION_1["solution"], states=np.nan * ramp(3, 2, 2)),
    "per phase": tj.TrainableReference(ramp(2, 3, 2, 1).real, None),
    "correlated": tj.CorrelatedReference(ramp(3, 4, 16).real, (2, 2), (0.5, 2, 1, 0.0), 7),
    "one reference": np.eye(2, dtype=np.float32) / 2,
}


def assert_identical(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert (a.dtype, a.shape, a.tobytes()) == (b.dtype, b.shape, b.tobytes())


@pytest.fixture
def file(tmp_path):
    return Path(shutil.copyfile(FIXTURES / "v1_maps.h5", tmp_path / "données 1.h5"))


@pytest.mark.parametrize("name", OBJECTS)
def test_round_trip(name, file):
    tj.save(file, OBJECTS[name])
    assert_identical(tj.load(file), OBJECTS[name])
    assert list(file.parent.iterdir()) == [file]


@pytest.mark.parametrize("name", VERSION_1)
def test_version_1_stays_readable(name):
    assert_identical(tj.load(FIXTURES / f"v1_{name}.h5"), VERSION_1[name])


@pytest.mark.parametrize("name", VERSION_2)
def test_version_2_stays_readable(name):
    assert_identical(tj.load(FIXTURES / f"v2_{name}.h5"), VERSION_2[name])


def test_a_loaded_batch_goes_on_under_vmap(file):
    exact, steps = channel(), np.array([0.1, 0.2])

    def tensors(dt):
        return tj.transfer_tensors(
            tj.Maps.from_superoperators(exact[:3], tj.Grid(dt), stacking="column")
        )

    def run(tensors):
        return tj.propagate(tensors, np.diag([1.0, 0.0]), 6)

    batch = jax.jit(jax.vmap(tensors))(steps)
    tj.save(file, batch)
    assert_identical(tj.load(file), batch)
    solution = jax.jit(jax.vmap(run))(tj.load(file))
    tj.save(file, solution)
    assert_identical(tj.load(file), solution)
    np.testing.assert_allclose(solution.states[1, :, 0, 0], exact[:, 0, 0], atol=1e-13)
    np.testing.assert_allclose(solution.times[:, -1], 6 * steps)


@pytest.mark.parametrize(
    "obj",
    [
        {"a": 1},
        "text",
        None,
        np.ones(3),
        lambda t: np.eye(2),
        tj.Cosine,
        dataclasses.replace(VERSION_1["maps"], status=np.array("fine")),
    ],
)
def test_a_refused_object_leaves_the_file(obj, file):
    with pytest.raises(tj.TTMError, match="`obj`"):
        tj.save(file, obj)
    assert_identical(tj.load(file), VERSION_1["maps"])
    assert list(file.parent.iterdir()) == [file]


def test_bad_calls(file):
    with pytest.raises(tj.TTMError, match="first argument"):
        tj.save(VERSION_1["maps"], file)
    with pytest.raises(tj.TTMError, match="traced"):
        jax.eval_shape(lambda x: tj.save(file, x), np.eye(2))
    with pytest.raises(tj.TTMError, match="no directory"):
        tj.save(file.parent / "absent" / "a.h5", np.eye(2))
    with pytest.raises(tj.TTMError, match="is a directory"):
        tj.save(file.parent, np.eye(2))
    with pytest.raises(tj.TTMError, match="size limit"):
        tj.load(file, max_bytes=1000)


@pytest.mark.skipif(os.name != "posix", reason="needs links and file modes")
def test_links_and_permissions_survive(file):
    file.chmod(0o640)
    link = file.with_name("link.h5")
    link.symlink_to(file)
    tj.save(link, np.eye(2))
    assert link.is_symlink() and file.stat().st_mode & 0o777 == 0o640
    assert_identical(tj.load(file), np.eye(2))


PAUSED_WRITE = """
import sys, h5py, numpy as np, ttmjax as tj
create = h5py.Group.create_dataset
def create_and_wait(group, *args, **kwargs):
    create(group, *args, **kwargs)
    group.file.flush()
    print("midway", flush=True)
    sys.stdin.read()
h5py.Group.create_dataset = create_and_wait
tj.save(sys.argv[1], tj.load(sys.argv[2]))
"""


def test_a_killed_write_leaves_the_earlier_file(file):
    before = file.read_bytes()
    command = [sys.executable, "-c", PAUSED_WRITE, file, FIXTURES / "v1_solution.h5"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        assert writer.stdout.readline().strip() == b"midway"
        writer.kill()
    assert file.read_bytes() == before
    tj.save(file, np.eye(2))
    assert_identical(tj.load(file), np.eye(2))


def test_truncated_or_corrupted_files(file):
    whole = file.read_bytes()
    flipped = bytearray(whole)
    flipped[whole.index(ramp(3, 2, 4, 4)[0, 0, 1].tobytes())] ^= 1
    for damaged in (whole[:20], whole[: len(whole) // 2], whole[:-1], flipped):
        file.write_bytes(damaged)
        with pytest.raises(tj.TTMError, match="truncated or damaged"):
            tj.load(file)


def link_grid(root):
    del root["grid"]
    root["grid"] = h5py.ExternalLink(str(FIXTURES / "v1_maps.h5"), "grid")


EDITS = {
    "version is 3, newer.*Upgrade": lambda root: root.attrs.update(version=3),
    "version is None": lambda root: root.attrs.pop("version"),
    "not an HDF5 file written by ttmjax.*read_maps": lambda root: root.attrs.pop("format"),
    "'os.system', which": lambda root: root.attrs.update({"class": "os.system"}),
    "'/status' is missing": lambda root: root.pop("status"),
    "'period' .* wrong type": lambda root: root["grid"].attrs.update(period=2.5),
    "Maps do not fit": lambda root: root["grid"].attrs.update(period=5),
    "links are not followed": link_grid,
}


@pytest.mark.parametrize("message", EDITS)
def test_altered_files(message, file):
    with h5py.File(file, "r+") as root:
        EDITS[message](root)
    with pytest.raises(tj.TTMError, match=message):
        tj.load(file)


def test_kernels_equations_and_superchannels_work_after_loading(file):
    exact = channel(0.01, 6)
    tensors = tj.transfer_tensors(
        tj.Maps.from_superoperators(exact, tj.Grid(0.01), stacking="column")
    )
    equation = tj.master_equation(tensors, np.diag([1.0, 0.0]), order=2)
    for obj in (equation.kernel, equation):
        tj.save(file, obj)
        assert_identical(tj.load(file), obj)
    states = tj.load(file).solve(6).states
    np.testing.assert_allclose(states[:, 0, 0], exact[:, 0, 0], atol=1e-5)

    model, rho0 = tj.models.two_qubits()
    tj.save(file, tj.superchannel(model, rho0, tj.Grid(np.pi / 5, 5), 3))
    expected = tj.exact(model, rho0, tj.Grid(np.pi / 5, 5), 3).states
    np.testing.assert_allclose(tj.load(file)(np.eye(2)), expected, atol=1e-9)


class Sizes(typing.NamedTuple):
    depth: int
    rates: tuple[complex, ...]


class Nested(eqx.Module):
    parts: tuple[Float[Array, "..."] | None, ...]
    sizes: tuple[Sizes, ...] = eqx.field(static=True)
    kind: typing.Literal["noise", "loss"] = eqx.field(static=True)
    code: tj.Status = eqx.field(static=True)
    tol: float | None = eqx.field(static=True, default=1e-3)
    later: int = eqx.field(static=True, default=7)


def test_any_listed_class_is_stored_and_a_later_field_takes_its_default(file, monkeypatch):
    for cls in (Sizes, Nested):
        monkeypatch.setitem(CLASSES, cls.__name__, cls)
    sizes = (Sizes(2, (1j, 0.1 + 2j)), Sizes(0, ()), Sizes(1, (1, 2.5)))
    obj = Nested((ramp(2).real, None), sizes, "loss", tj.Status.UNPHYSICAL, None, 3)
    tj.save(file, obj)
    assert_identical(tj.load(file), obj)
    assert tj.load(file).code is tj.Status.UNPHYSICAL
    with h5py.File(file, "r+") as root:
        del root.attrs["later"]
    assert_identical(tj.load(file), dataclasses.replace(obj, later=7))
    with h5py.File(file, "r+") as root:
        root.attrs["kind"] = "gain"
    with pytest.raises(tj.TTMError, match="'kind' .* wrong type"):
        tj.load(file)


def test_a_baths_plan_and_error_shares_survive_and_serve_a_sweep(file):
    def run(strength, **options):
        bath = tj.Bath(np.diag([1, -1]), tj.densities.DrudeLorentz(strength, 1.0), 2.0)
        model = tj.Model(np.array([[0.2, 0.5], [0.5, -0.2]]), baths=[bath])
        return tj.solve(model, [1, 0], tj.Grid(0.5), 20, **options)

    tj.save(file, first := run(0.02, tol=1e-2))
    loaded = tj.load(file)
    assert loaded.plan.hierarchy is not None and hash(loaded.plan) == hash(first.plan)
    assert_identical(loaded, jax.tree.map(np.asarray, first))
    tj.save(file, batch := tj.sweep(lambda x: run(x, plan=loaded.plan), np.array([0.015, 0.02])))
    assert_identical(tj.load(file), batch)
    np.testing.assert_allclose(batch.states[1], first.states, atol=1e-2)
