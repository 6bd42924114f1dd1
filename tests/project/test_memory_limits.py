"""The limits that a scheduler or a shell sets are known before memory is taken."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from map_samples import channel

import ttmjax as tj
from ttmjax._core import linalg
from ttmjax._core.checks import capacity

MIB = 2**20
JOB = "slurm/uid_1/job_7"
# The process's group, the mount's root and kind, and the limit files below the mount.
LAYOUTS = {
    "version 2, set on an ancestor": (
        f"0::/{JOB}/step_0/task_0",
        "/ {} rw - cgroup2 cgroup2 rw",
        {f"{JOB}/memory.max": 64 * MIB, f"{JOB}/step_0/task_0/memory.max": "max"},
    ),
    "version 1, beside other controllers": (
        f"5:cpu,cpuacct:/other\n4:memory:/{JOB}/step_0\n0::/",
        "/ {} rw shared:9 - cgroup cgroup rw,memory",
        {
            "memory.limit_in_bytes": 2**63 - 4096,
            "other/memory.limit_in_bytes": MIB,
            f"{JOB}/memory.limit_in_bytes": 128 * MIB,
            f"{JOB}/step_0/memory.limit_in_bytes": 64 * MIB,
        },
    ),
    "a container's own subtree": (
        "4:memory:/docker/abc/inner",
        "/docker/abc {} ro - cgroup cgroup rw,memory",
        {"memory.limit_in_bytes": 128 * MIB, "inner/memory.limit_in_bytes": 64 * MIB},
    ),
    "a container's namespace": ("0::/", "/ {} ro - cgroup2 cgroup rw", {"memory.max": 64 * MIB}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_control_groups_limit_is_found(layout, tmp_path, monkeypatch):
    groups, mount, limits = LAYOUTS[layout]
    (tmp_path / "cgroup").write_text(groups + "\n")
    mounts = ["1 0 8:1 / / rw - ext4 /dev/sda1 rw", f"2 1 0:9 {mount.format(tmp_path / 'tree')}"]
    (tmp_path / "mountinfo").write_text("\n".join(mounts))
    for name, limit in limits.items():
        (tmp_path / "tree" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "tree" / name).write_text(f"{limit}\n")
    monkeypatch.setattr(capacity, "_PROCESS", tmp_path)
    monkeypatch.setattr(capacity, "host_capacity", capacity.host_capacity.__wrapped__)
    maps = tj.Maps.from_superoperators(channel(), tj.Grid(0.1), stacking="column")
    with pytest.raises(tj.TTMError, match=r"limited to 0\.06 GiB.*save_every"):
        tj.propagate(tj.transfer_tensors(maps), np.eye(2) / 2, 10**7)


class Gpu:
    platform = "gpu"

    def memory_stats(self):
        return {"bytes_limit": 600 * MIB}


@pytest.fixture
def gpu_in_a_small_job(monkeypatch):
    gpu, real = Gpu(), jax.local_devices
    devices = lambda backend=None: [gpu] if backend is None else real(backend=backend)
    monkeypatch.setattr(jax, "local_devices", devices)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(capacity, "host_capacity", lambda: 8 * MIB)


def test_host_arrays_meet_the_hosts_limit_beside_a_gpu(gpu_in_a_small_job, tmp_path):
    np.save(tmp_path / "maps.npy", np.zeros((2**16, 4, 4), complex))
    with pytest.raises(tj.TTMError, match=r"Reading.*job is limited to 0\.01 GiB"):
        tj.read_maps(tmp_path / "maps.npy", dt=0.1, stacking="column")
    with pytest.raises(tj.TTMError, match="Saving.*job is limited"):
        tj.solve(tj.Model(np.eye(2), dims=(2, 1)), np.eye(2) / 2, tj.Grid(0.1), 10**6)
    capacity.require_memory(500 * MIB, "This", "", "device")
    with pytest.raises(tj.TTMError, match=r"the device has 0\.59 GiB"):
        capacity.require_memory(700 * MIB, "This", "", "device")


@pytest.mark.parametrize("by_name", [False, True])
def test_the_device_in_use_decides(gpu_in_a_small_job, monkeypatch, by_name):
    monkeypatch.setattr(linalg, "LAPACK_WAITS", True)
    factorised = lambda matrices: linalg.factorise(jax.numpy.linalg.eigvalsh, matrices)
    one_at_a_time = lambda: "custom_vmap" in str(jax.make_jaxpr(factorised)(np.ones((3, 2, 2))))
    assert capacity.capacity() == 600 * MIB and not one_at_a_time()
    with jax.default_device("cpu" if by_name else jax.devices("cpu")[0]):
        assert capacity.capacity() == 8 * MIB and one_at_a_time()


LIMITED = """
import resource, sys, jax, psutil
from ttmjax.__main__ import main
jax.devices()
used = getattr(psutil.Process().memory_info(), sys.argv[2])
resource.setrlimit(getattr(resource, sys.argv[1]), (used + 2**31,) * 2)
sys.exit(main("propagate maps.npy --dt 0.1 --stacking column --steps 40000000 -o out.h5".split()))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce these limits")
@pytest.mark.parametrize("limit, field, flag", [("AS", "vms", "-v"), ("DATA", "data", "-d")])
def test_the_command_refuses_what_a_ulimit_forbids(limit, field, flag, tmp_path):
    np.save(tmp_path / "maps.npy", channel())
    command = [sys.executable, "-c", LIMITED, f"RLIMIT_{limit}", field]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 1 and result.stderr.count("\n") == 1, result.stderr
    assert f"`ulimit {flag}` leaves" in result.stderr and "--save-every" in result.stderr
