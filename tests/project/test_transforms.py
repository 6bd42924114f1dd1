"""Every traceable entry point, with every kind of drive, under every transform.

A case is an entry point, a kind of coefficient, a model that is built inside the transformed
function or closed over, with a thermal bath or without, and the argument through which the traced
number enters. Abstract evaluation runs all the Python of a case and compiles nothing.

A compiled core sees only tracers, however it is called, and transforming one takes seconds. So the
full product transforms stand-ins of the cores' shapes, and the cores themselves are transformed
for each entry point with one kind of drive, and for each kind with one entry point.
"""

import functools
import inspect
import itertools
import math
import random
from typing import NamedTuple

import dynamiqs as dq
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip
from numpy.testing import assert_allclose
from plain import X, Y, Z
from qutip.solver.heom import HEOMSolver

import ttmjax as tj
from ttmjax._core.checks.tracing import is_staging

pytestmark = pytest.mark.filterwarnings("ignore:`cython`", "ignore:A bath has C")

AT, DT = np.float64(0.8), np.pi / 2
STATIC, DRIVE = np.kron(X, X) / 2 + np.kron(Z, np.eye(2)), np.kron(X + Y, Z)
JUMP = 2 * np.kron(np.eye(2), [[0, 1], [0, 0]])
RHO0 = tj.models.two_qubits()[1]
TWO_TIMES, RAISING, AXES = ([np.arange(3), 4], [(X, Z)], X), (X - 1j * Y) / 2, ([1.5, 2], 1, 2)

# Each gives the driven term, of period π, from its amplitude.
KINDS = {
    "number": lambda g: (DRIVE, g),
    "Cosine": lambda g: (DRIVE, tj.Cosine(g, 2.0)),
    "Pulse": lambda g: (DRIVE, tj.Pulse(g, 1.0, 0.4, period=np.pi)),
    "PiecewiseConstant": lambda g: (DRIVE, tj.PiecewiseConstant([0, 1, 2], [g, -g], np.pi)),
    "Sampled": lambda g: (DRIVE, tj.Sampled([0, 1, 2], [0 * g, g, -g], np.pi)),
    "jax function": lambda g: (DRIVE, lambda t: g * jnp.cos(2 * t)),
    "dynamiqs": lambda g: dq.modulated(lambda t: g * jnp.cos(2 * t), DRIVE),
    "host function": lambda _: (DRIVE, lambda t: math.cos(2 * t)),
    "QobjEvo": lambda _: qutip.QobjEvo([qutip.Qobj(DRIVE), "cos(w * t)"], args={"w": 2}),
}
TABULATED = {"host function", "QobjEvo"}


@functools.cache
def plan(name, driven, bath):
    """Found once, outside all transforms."""
    model, grid = build("Cosine" if driven else "number", bath), tj.Grid(DT, 2)
    loose = {"tol": 0.05} if bath else {}
    if name == "exact":
        return tj.exact(model, RHO0, grid, 4, **loose).plan
    if name == "solve":
        return tj.solve(model, RHO0, grid, 8, **loose).plan
    if name == "correlation":
        return tj.correlation(model, RHO0, 8, X, X, grid=grid, full_output=True, **loose).plan
    if name == "effective_generator":
        return tj.effective_generator(model, grid, throw=False, **loose).plan
    if name == "multitime":
        return tj.multitime(model, RHO0, grid, *TWO_TIMES, **loose).plan
    if name == "spectrum_2d":
        return tj.spectrum_2d(model, RHO0, RAISING, grid, *AXES, **loose).plan
    state = tj.equilibrate(model, RHO0, grid, **loose)
    if name == "equilibrate":
        return state.plan
    return tj.spectrum(model, state, [0.5], X, X, grid=grid, full_output=True, **loose).plan


def plan_for(name, model):
    return plan(name, model.driven, bool(model.baths))


def planned(function, model, *arguments, **options):
    """Baths need a plan under a transform, and that of any run will do."""
    options |= {"plan": plan("exact", True, True)} if model.baths else {}
    return function(model, *arguments, **options)


def equilibrium(model, state, time):
    return tj.equilibrate(model, state, time, plan=plan_for("equilibrate", model), throw=False)


def planned_spectrum(model, state, time):
    """The plan is another drive's, and need not meet its tolerance here."""
    options = {"grid": time, "plan": plan_for("spectrum", model), "full_output": True}
    return tj.spectrum(model, equilibrium(model, state, time), [0.5], X, X, **options).values


# The names of their parameters say which arguments can be traced. `time` is a grid.
WITH_MODEL = {
    "solve": lambda model, state, reference, time: (
        planned(tj.solve, model, state, time, 8, memory=2, reference=reference).states
    ),
    "solve with a plan": lambda model, state, time: (
        tj.solve(model, state, time, 8, plan=plan_for("solve", model), throw=False).states
    ),
    "exact": lambda model, state, time: planned(tj.exact, model, state, time, 4).states,
    "dynamical_maps": lambda model, reference, time: (
        planned(tj.dynamical_maps, model, reference, time, 2).array
    ),
    "model_tensors": lambda model, reference, time: (
        planned(tj.model_tensors, model, reference, time, 2).array
    ),
    "liouvillian": lambda model, time: tj.liouvillian(model, time.t0),
    "propagator": lambda model, time: tj.propagator(model, time.time(1), time.t0),
    "exact_kernel": lambda model, reference, time: planned(
        tj.exact_kernel, model, reference, time.time(1), time.t0
    ),
    "exact_master_equation": lambda model, state, reference, time: (
        planned(tj.exact_master_equation, model, reference, time, 2, rho0=state).solve(2).states
    ),
    "superchannel": lambda model, state, time: planned(tj.superchannel, model, state, time, 2)(X),
    "simulate_tomography": lambda model, state, time: (
        planned(tj.simulate_tomography, model, state, time, 2).maps.array
    ),
    "environment_reference": lambda model, state, time: (
        tj.environment_reference(model, state, time).array
    ),
    "equilibrate with a plan": lambda model, state, time: equilibrium(model, state, time).states,
    "correlation with a plan": lambda model, state, time: tj.correlation(
        model, state, 8, X, X, grid=time, plan=plan_for("correlation", model)
    ),
    "effective_generator with a plan": lambda model, reference, time: (
        tj.effective_generator(
            model,
            time,
            plan=plan_for("effective_generator", model),
            reference=reference,
            throw=False,
        ).generator
    ),
    "spectrum with a plan": lambda model, state, time: planned_spectrum(model, state, time),
    "multitime with a plan": lambda model, state, time: (
        tj.multitime(
            model, state, time, *TWO_TIMES, plan=plan_for("multitime", model), throw=False
        ).values
    ),
    "spectrum_2d with a plan": lambda model, state, time: (
        tj.spectrum_2d(
            model, state, RAISING, time, *AXES, plan=plan_for("spectrum_2d", model), throw=False
        ).rephasing
    ),
}
# For these, what is built inside or closed over is maps, with their tensors.
WITH_MAPS = {
    "transfer_tensors": lambda model: tj.transfer_tensors(model.maps).array,
    "Maps.repair": lambda model: model.maps.repair("channel").to_choi(),
    "Maps.physicality": lambda model: model.maps.physicality().trace_defect,
    "Maps.time_local": lambda model: model.maps.time_local().rates,
    "propagate": lambda model, reference: tj.propagate(model.tensors, reference, 50).states,
    "diagnose": lambda model, reference: tj.diagnose(model.tensors, 3, history=reference).error,
    "steady_state": lambda model, reference: tj.steady_state(model.tensors, reference),
    "effective_generator": lambda model: tj.effective_generator(model.tensors).generator,
    "error_loss": lambda model: tj.error_loss(model.tensors, 3),
    "tail_loss": lambda model: tj.tail_loss(model.tensors, 3),
    "memory_kernel": lambda model: tj.memory_kernel(model.tensors).array,
    "master_equation": lambda model, reference: (
        tj.master_equation(model.tensors, reference).solve(9).states
    ),
    "correlation": lambda model, reference: tj.correlation(model.tensors, reference, 9, X, X),
    "spectrum": lambda model, reference: tj.spectrum(model.tensors, reference, np.ones(2), X, X),
    "prepare": lambda state: tj.prepare(state, X, dims=(2, 2)),
    "product_decomposition": lambda state: tj.product_decomposition(state, dims=(2, 2))[2],
}
ENTRIES = WITH_MODEL | WITH_MAPS
WITH_BATHS = [
    e for e in WITH_MODEL if e not in ("liouvillian", "propagator", "environment_reference")
]
NOT_TRACEABLE = {"bootstrap", "fit_tensors", "load", "optimize_reference", "read_maps", "save"}
NOT_TRACEABLE |= {"ttmsolve", "sweep"}  # a sweep is itself a transform

TRANSFORMS = {
    "jit": lambda f: jax.jit(f),
    "vmap": lambda f: lambda g: jax.vmap(f)(jnp.stack([g, g / 2]))[0],
    "grad": lambda f: jax.grad(f),
    "jvp": lambda f: lambda g: jax.jvp(f, (g,), (jnp.ones_like(g),))[1],
}


class Data(NamedTuple):
    maps: tj.Maps
    tensors: tj.Tensors


def build(kind, bath=False, value=lambda name: AT):
    coefficient = value("coefficient")
    if kind == "maps":
        decays = [coefficient * 0.9**k + 0.1 * 0.5**k for k in range(1, 7)]
        array = [np.diag([1, 0, 0, 1]) + decay * np.diag([0, 1, 1, 0]) for decay in decays]
        maps = tj.Maps.from_superoperators(array, tj.Grid(0.1), stacking="column")
        return Data(maps, tj.transfer_tensors(maps))
    baths = []
    if bath:
        density = tj.densities.DrudeLorentz(value("density") / 100, 2.0)
        baths = [tj.Bath(value("coupling") * Z, density, 4 * value("temperature"))]
    H = [value("operator") * STATIC, KINDS[kind](coefficient)]
    return tj.Model(H, [JUMP], dims=(2, 2), baths=baths)


built_outside = functools.cache(build)


class Case(NamedTuple):
    entry: str
    kind: str
    inside: bool
    traced: str
    bath: bool = False

    def __call__(self, g):
        """A real number that depends on all of the result, and on `g`."""
        value = lambda name: g if name == self.traced else AT
        if self.inside:
            model = build(self.kind, self.bath, value)
        else:
            model = built_outside(self.kind, self.bath)
        if self.traced == "model":  # as if it were an argument
            model = jax.tree.map(lambda x: x + 0 * g if x.dtype.kind in "fc" else x, model)
        arguments = {
            "model": model,
            "state": value("state") * RHO0 + (1 - value("state")) * np.eye(4) / 4,
            "reference": (np.eye(2) + value("reference") * X) / 2,
            "time": tj.Grid(DT + 0 * value("time"), 2, t0=value("time")),
        }
        result = ENTRIES[self.entry](*(arguments[name] for name in parameters(self.entry)))
        weights = np.exp(1j * np.arange(result.size)).reshape(result.shape)
        return g * (result * weights).real.sum()

    @property
    def is_refused(self):
        return self.kind in TABULATED and self.traced == "time"

    def __str__(self):
        where = ("inside" if self.inside else "outside") + " with a bath" * self.bath
        return f"{self.entry}, {self.kind}, {where}, {self.traced}"


def parameters(entry):
    return list(inspect.signature(ENTRIES[entry]).parameters)


def suited(entry, kind):
    """A two-dimensional spectrum takes no drive."""
    return "number" if entry.startswith("spectrum_2d") else kind


def cases(entry, kind, bath=False):
    kind = suited(entry, kind)
    for inside in (True, False):
        names = ["nothing", *parameters(entry)]
        if inside and "model" in names:
            names.remove("model")
            names += ["coefficient"] * (kind not in TABULATED) + ["operator"] * (kind != "maps")
            names += ["density", "temperature", "coupling"] * bath
        yield from (Case(entry, kind, inside, name, bath) for name in names)


def prepared(case):
    """Do outside the transforms what a user would do there."""
    model = built_outside(case.kind, case.bath)
    if "plan" in case.entry:
        plan_for(case.entry.split()[0], model)
    elif case.bath:
        plan("exact", True, True)
    if case.entry == "spectrum with a plan":
        plan_for("equilibrate", model)
    return case


def check_abstractly(case, transform):
    evaluate = lambda: jax.eval_shape(TRANSFORMS[transform](lambda g: case(g)), AT)
    prepared(case)
    if case.is_refused:
        with pytest.raises(tj.TTMError, match="times of the run"):
            evaluate()
        return
    try:
        assert evaluate().shape == ()
    except Exception as error:
        error.add_note(f"In {transform} of: {case}")
        raise


GROUPS = [*itertools.product(WITH_MODEL, KINDS), *itertools.product(WITH_MAPS, ["maps"])]
GROUPS = [(e, kind) for e, kind in GROUPS if kind in (suited(e, kind), "jax function")]


def test_no_public_function_is_left_out():
    functions = {name for name in tj.__all__ if inspect.isfunction(getattr(tj, name))}
    assert functions - NOT_TRACEABLE - {entry.split()[0] for entry in ENTRIES} == set()


def is_inside_library_trace():
    """There a stand-in would enter JAX's cache of traces, and outlive the test."""
    frame = inspect.currentframe().f_back.f_back
    while frame.f_globals["__name__"].startswith(("ttmjax", "equinox._module")):
        frame = frame.f_back
    return frame.f_globals["__name__"] != __name__


@pytest.fixture
def stand_ins(monkeypatch):
    """Each core is traced, but gives arrays of the right shapes that are sums of its inputs."""
    wrapper = type(eqx.filter_jit(abs))  # which `compiled` calls
    call = wrapper.__call__

    def stand_in(core, *args, **kwargs):
        if not is_staging() or is_inside_library_trace():
            return call(core, *args, **kwargs)
        shapes = eqx.filter_eval_shape(functools.partial(call, core), *args, **kwargs)
        traced = [x for x in jax.tree.leaves((args, kwargs)) if isinstance(x, jax.core.Tracer)]
        total = sum(jnp.sum(x.real) for x in traced if eqx.is_inexact_array(x))
        is_shape = lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct)
        return jax.tree.map(
            lambda x: jnp.full(x.shape, total, x.dtype) if is_shape(x) else x, shapes
        )

    monkeypatch.setattr(wrapper, "__call__", stand_in)


@pytest.mark.slow
@pytest.mark.parametrize("entry, kind", GROUPS)
def test_every_case(entry, kind, stand_ins):
    for case, transform in itertools.product(cases(entry, kind), TRANSFORMS):
        check_abstractly(case, transform)


@pytest.mark.slow
@pytest.mark.parametrize(
    "entry, kind", [(e, k) for e, k in GROUPS if k in ("jax function", "maps") or e == "propagator"]
)
def test_the_cores_under_each_transform(entry, kind):
    (case,) = [case for case in cases(entry, kind) if case.traced == "model"] or [
        Case(entry, kind, True, "state")
    ]
    for transform in TRANSFORMS:
        check_abstractly(case, transform)


@pytest.mark.parametrize("entry", [e for e in ENTRIES if e.startswith("solve") or "plan" not in e])
def test_a_plain_function_or_maps_under_jit(entry):
    for case in cases(entry, "jax function" if entry in WITH_MODEL else "maps"):
        check_abstractly(case, "jit")


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_under_each_transform(kind):
    for case, transform in itertools.product(cases("liouvillian", kind), TRANSFORMS):
        check_abstractly(case, transform)


def bath_groups():
    """Each entry point with one kind of drive, and one with the kinds that take other paths."""
    groups = [(entry, "jax function") for entry in WITH_BATHS]
    groups += [("exact", kind) for kind in ("number", "Pulse", "host function")]
    for entry, kind in groups:
        usual = entry in ("exact", "solve with a plan") and kind == "jax function"
        yield pytest.param(entry, kind, marks=[] if usual else [pytest.mark.exhaustive])


@pytest.mark.slow
@pytest.mark.parametrize("entry, kind", list(bath_groups()))
def test_every_case_with_a_bath(entry, kind, stand_ins):
    for case, transform in itertools.product(cases(entry, kind, True), TRANSFORMS):
        check_abstractly(case, transform)


@pytest.mark.slow
@pytest.mark.parametrize(
    "entry",
    [pytest.param(e, marks=[pytest.mark.exhaustive] * ("plan" in e)) for e in WITH_BATHS],
)
def test_the_cores_with_a_bath(entry):
    """Reverse mode passes through forward mode, and a batch of it through all the transforms."""
    case = prepared(Case(entry, suited(entry, "jax function"), False, "model", True))
    slopes = jax.eval_shape(jax.vmap(jax.grad(lambda g: case(g))), np.full(2, AT))
    assert slopes.shape == (2,)


def sample():
    """A case of each entry point that takes a model. Kinds and transforms come round in turn."""
    rng = random.Random(0)
    kinds, transforms = (
        itertools.cycle(rng.sample(list(KINDS), len(KINDS))),
        itertools.cycle(TRANSFORMS),
    )
    for entry, kind, transform in zip(WITH_MODEL, kinds, transforms, strict=False):
        case = rng.choice([case for case in cases(entry, kind) if not case.is_refused])
        marks = (
            []
            if entry in ("dynamical_maps", "model_tensors", "liouvillian")
            else [pytest.mark.slow]
        )
        yield pytest.param(case, transform, id=f"{transform} of {case}", marks=marks)


def slope(function, at, step=1e-4):
    return (function(at + step) - function(at - step)) / (2 * step)


@pytest.mark.parametrize("case, transform", list(sample()))
def test_values_agree_with_the_eager_call(case, transform):
    found = TRANSFORMS[transform](lambda g: case(g))
    prepared(case)
    expected = case(AT) if transform in ("jit", "vmap") else slope(case, AT)
    assert np.isfinite(expected)
    assert_allclose(found(AT), expected, rtol=1e-9 if transform in ("jit", "vmap") else 1e-5)


def test_jit_of_grad_of_solve_with_a_plain_function():
    """One drive closes over the traced number, and the other over nothing."""

    def populations(g):
        H = [STATIC, (DRIVE, lambda t: g * jnp.sin(2 * t)), (STATIC, lambda t: jnp.cos(2 * t))]
        result = tj.solve(tj.Model(H, [JUMP], dims=(2, 2)), RHO0, tj.Grid(DT, 2), 40, memory=6)
        return result.states[:, 0, 0].real.sum()

    expected = slope(populations, AT)
    assert abs(expected) > 0.01
    assert_allclose(jax.jit(jax.grad(populations))(AT), expected, rtol=1e-6)


@pytest.mark.slow
def test_drives_beside_a_bath():
    """A random key, a table and a summed jump, against QuTiP's hierarchy."""
    x, z, lower, up = qutip.sigmax(), qutip.sigmaz(), qutip.sigmam(), np.diag([1.0, 0])
    bath = qutip.UnderDampedEnvironment(T=1, lam=0.4, gamma=1, w0=1.5).approximate("matsubara", 0)
    key, grid = jax.random.key(0), tj.Grid(DT, 2)
    gate = [z, lambda t: 0.3 if t % np.pi < 1 else 0]

    def theirs(g):
        size = g * float(jax.random.uniform(key))
        H = qutip.QobjEvo([z, [x, lambda t: size * np.cos(2 * t)], gate])
        jump = qutip.QobjEvo([0.2 * lower, [z, lambda t: 0.2 * g * np.exp(2j * t)]])
        options = {"progress_bar": False, "atol": 1e-11, "rtol": 1e-11, "nsteps": 10**6}
        options["method"] = "dop853"  # the default is too noisy at the gate for a difference
        solver = HEOMSolver(qutip.liouvillian(H, [jump]), (bath, z), 8, options=options)
        return solver.run(qutip.Qobj(up), DT * np.arange(5)).states[-1][0, 0].real

    def ours(g):
        H = [z, (x, lambda t: g * jax.random.uniform(key) * jnp.cos(2 * t)), gate]
        jump = [0.2 * lower, (z, lambda t: 0.2 * g * jnp.exp(2j * t))]
        return tj.Model(H, [jump], baths=[(bath, z)])

    found = tj.solve(ours(AT), up, grid, 4)
    assert abs(found.states[-1, 0, 0] - theirs(AT)) <= found.error

    population = lambda g: tj.solve(ours(g), up, grid, 4, plan=found.plan).states[-1, 0, 0].real
    for transform in ("vmap", "jvp"):
        assert jax.eval_shape(TRANSFORMS[transform](population), AT).shape == ()
    assert_allclose(jax.jit(jax.grad(population))(AT), slope(theirs, AT), rtol=1e-4)
