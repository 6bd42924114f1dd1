"""One process of test_sweep_devices.py. It saves what its sweeps give as `<rank>.npz`."""

import functools
import ipaddress
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import psutil

import ttmjax as tj

VALUES = np.linspace(0.5, 2.0, 7)
SHARED = 1.1
RATES = np.array([1.0, 1e-4, 0.9, 1.1, 1.2])


def wave(shared, value):
    turns = jax.lax.stop_gradient(3 * value)
    count = jax.lax.while_loop(lambda n: n < turns, lambda n: n + 1, 0)
    return count * jnp.sin(shared * value)


def population(damping, coupling):
    model, rho0 = tj.models.two_qubits(coupling=coupling, damping=damping)
    return tj.solve(model, rho0, tj.Grid(np.pi / 5, 5), 20, memory=8).states[-1, 0, 0].real


def to_tolerance(rank):
    """The second member remembers longest, and misses on the first plan."""

    def member(rate, **how):
        X, Z = np.eye(2)[::-1], np.diag([1.0, -1])
        model = tj.Model([(Z, tj.Cosine(1.0, 2.0))], [(X, rate**0.5)], dims=(2, 1))
        return tj.solve(model, [1, 0], tj.Grid(np.pi), 10**5, save_every=1000, **how)

    run = lambda: tj.sweep(member, RATES, tol=1e-6, checkpoint=f"plans-{rank}", max_seconds=1e4)
    return {"upper": [run().states[:, 1, 0, 0].real for _ in range(2)]}


def join(port, rank):
    # Gloo would listen on the address of the host's name, and JAX has no setting for that.
    from jaxlib import _jax

    _jax.make_gloo_tcp_collectives = functools.partial(
        _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, rank, cluster_detection_method="deactivate", coordinator_bind_address=address
    )


def own_sockets_are_loopback():
    ends = [end for c in psutil.Process().net_connections() for end in (c.laddr, c.raddr) if end]
    addresses = [ipaddress.ip_address(end.ip.removeprefix("::ffff:")) for end in ends]
    return bool(addresses) and all(address.is_loopback for address in addresses)


def refusal(*arguments, **options):
    try:
        tj.sweep(*arguments, **options)
    except tj.TTMError as error:
        return str(error)
    return "accepted"


def values_and_gradients(member):
    function = functools.partial(member, SHARED)
    size = jax.device_count()
    total = lambda s, v: tj.sweep(functools.partial(member, s), v, chunk_size=size).sum()
    shared, through = jax.grad(total, (0, 1))(SHARED, VALUES)
    values, inside = tj.sweep(jax.value_and_grad(function), VALUES, chunk_size=size)
    return {"values": values, "inside": inside, "through": through, "shared": shared}


def edge_cases(rank):
    function = functools.partial(wave, SHARED)
    # The processes have no file in common, as on nodes with their own disks.
    path = Path(f"saved-{rank}")
    tj.sweep(function, VALUES, chunk_size=3, checkpoint=path)
    if rank == 0:
        path.write_bytes(path.read_bytes()[:-1])
    found = {
        "resumed": tj.sweep(function, VALUES, checkpoint=path),
        "changed": refusal(function, VALUES + 1, checkpoint=path),
        "unequal": refusal(function, VALUES + rank),
        "single": tj.sweep(function, VALUES[:1]),
        "jitted": jax.jit(lambda v: tj.sweep(function, v))(VALUES),
        "nested": tj.sweep(lambda s: tj.sweep(functools.partial(wave, s), VALUES), VALUES),
        "local": tj.sweep(function, VALUES + rank, devices=jax.local_devices()[-1:]),
    }
    seen = []
    tj.sweep(lambda v: jax.debug.callback(lambda v: seen.append(float(v)), v), VALUES)
    return found | {"seen": seen}


if __name__ == "__main__":
    name, rank, port = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
    jax.config.update("jax_enable_x64", True)
    if port:
        join(port, rank)
    found = values_and_gradients(wave if name == "wave" else population)
    if name == "wave":
        found |= edge_cases(rank)
    else:
        found |= to_tolerance(rank)
    np.savez(str(rank), devices=jax.device_count(), loopback=own_sockets_are_loopback(), **found)
