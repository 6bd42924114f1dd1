"""The currents that a run reads beside its states, and the scale of their errors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.precision import compiled
from ..._core.status import Status, poisoned
from ..._core.types import AnyArray
from ..evolution.metered import Meter, MeteredProcess, placing
from ..projection.host_metered import HostMetered, matrices_of
from ..projection.host_runner import HostRunner
from ..projection.run import Run
from ..projection.runners import CompiledRunner, Runner
from .treatment import Route

# Errors are relative to the largest current, but not to less than this many of a meter's units.
FAINTEST = 1e-4
# Currents that are zero to within the tolerance of this many units, as in equilibrium, stay so.
_NULL = 0.03
# Heat and particles each have their own scale, but neither has less than this part of the other's.
_LESSER = 0.03


class Gauge(NamedTuple):
    """What turns a meter's readings into currents, and the readings that errors are relative to."""

    units: Float[AnyArray, " readings"]
    placing: Float[AnyArray, "readings 2 baths"]
    scales: Float[AnyArray, " readings"]

    @property
    def scale(self) -> Float[AnyArray, ""]:
        """The finest."""
        return self.scales.min()


@compiled
def _scales(
    readings: Float[Array, "... readings"], kinds: Float[Array, "readings 2"], tol: Float[Array, ""]
) -> Float[Array, " readings"]:
    sizes = jax.lax.stop_gradient(abs(readings)).reshape(-1, len(kinds)).max(axis=0)
    own = jnp.maximum(kinds @ (sizes[:, None] * kinds).max(axis=0), _LESSER * sizes.max())
    return jnp.where(sizes.max() < _NULL * tol / 2, _NULL, jnp.fmax(own, FAINTEST))


def gauge_of(meter: Meter, readings: Float[AnyArray, "... readings"], tol: float) -> Gauge:
    places = placing(meter)
    return Gauge(meter.units, places, _scales(readings, places.sum(axis=2), np.array(tol)))


@compiled
def currents_gap(one: tuple[Gauge, Array], other: tuple[Gauge, Array]) -> Float[Array, ""]:
    """The distance of two sets of readings, in the units of a tolerance."""
    (gauge, readings), (other_gauge, other_readings) = one, other
    ratios = jnp.broadcast_to(other_gauge.units / gauge.units, readings.shape)
    # Of two sizes the larger has the better scale, and either may come first.
    scales = jnp.broadcast_to(jnp.minimum(gauge.scales, other_gauge.scales), readings.shape)
    return (abs(readings - ratios * other_readings) / scales).max()


@compiled
def current_fields(
    gauge: Gauge, readings: Float[Array, "times readings"], error: Array, status: Array
) -> dict[str, Any]:
    """The fields of a result, whose relative `error` covers its currents."""
    refused = (status == Status.INVALID_INPUT) | (status == Status.NOT_PERIODIC)
    conversion = gauge.units[:, None, None] * gauge.placing
    currents = poisoned(jnp.tensordot(readings, conversion, 1), refused)
    # An error of 2 is the most that a state can have, and says nothing of a current.
    errors = (conversion * gauge.scales[:, None, None]).max(axis=(0, 2)) * error
    errors = jnp.where(error < 2, errors, jnp.inf)
    return {
        "heat_currents": currents[:, 0],
        "particle_currents": currents[:, 1],
        "heat_error": errors[0],
        "particle_error": errors[1],
    }


def columns_of(run: Run, columns: slice) -> Run:
    reduced = run.reduced and run.reduced._replace(readout=run.reduced.readout[..., columns])
    return run._replace(head=run.head[..., columns], reduced=reduced)


def metered(
    route: Route, rows: Float[np.ndarray, "parts leading"], meter: Meter, t0: float | None
) -> tuple[Route, Float[np.ndarray, "parts size"]]:
    """The route with readings, and its start, which has currents at `t0` if that is given. Host."""
    matrices = matrices_of(meter)

    def build(accuracy: float) -> Runner:
        runner = route.build(accuracy)
        if isinstance(runner, HostRunner):
            return HostRunner(HostMetered(runner.process, meter, matrices))
        assert isinstance(runner, CompiledRunner)
        return CompiledRunner(MeteredProcess(runner.process, meter))

    size = route.row_size + len(meter.units)
    rows = np.pad(rows, [(0, 0), (0, size - rows.shape[1])])
    if t0 is not None:
        rows[:, route.row_size :] = rows[:, np.asarray(meter.places)] @ matrices(t0)
    return route._replace(build=build, row_size=size), rows
