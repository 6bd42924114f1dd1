"""Seeded physical models with slow and weak parts, and their answers by SciPy's exponential."""

import math
from typing import NamedTuple

import numpy as np
import plain

import ttmjax as tj

SAVES = 997


def lowering(*sizes):
    """The lowering operator of each factor."""
    factors = lambda k: [
        np.diag(np.sqrt(np.arange(1, n)), 1) if j == k else np.eye(n) for j, n in enumerate(sizes)
    ]
    return [product(*factors(k)) for k in range(len(sizes))]


def product(*factors):
    return factors[0] if len(factors) == 1 else np.kron(factors[0], product(*factors[1:]))


def level(size, k=0):
    return np.diag(np.eye(size)[k])


def coherent(size, alpha):
    ket = np.array([alpha**n / math.sqrt(math.factorial(n)) for n in range(size)])
    return np.outer(ket, ket.conj()) / np.vdot(ket, ket).real


def thermal(size, mean):
    weights = (mean / (1 + mean)) ** np.arange(size)
    return np.diag(weights / weights.sum())


PLUS = np.full((2, 2), 0.5)


class Case(NamedTuple):
    """`H + pattern[k] · drive` in step k of the transient and then of each period."""

    H: np.ndarray
    jumps: list
    rho0: np.ndarray
    dt: float
    steps: int
    d: int = 2
    drive: np.ndarray | None = None
    pattern: tuple = (0.0,)
    transient: int = 0

    @property
    def grid(self):
        return tj.Grid(self.dt, len(self.pattern) - self.transient, self.transient)

    @property
    def every(self):
        return max(1, self.steps // SAVES)

    @property
    def model(self):
        H = [self.H]
        if self.drive is not None:
            edges = self.dt * np.arange(len(self.pattern) + 1)
            period = None if self.transient else edges[-1]
            H.append((self.drive, tj.PiecewiseConstant(edges, self.pattern, period=period)))
        return tj.Model(H, self.jumps, dims=(self.d, len(self.H) // self.d))

    def solve(self, **options):
        options = {"save_every": self.every, **options}
        return tj.solve(self.model, self.rho0, self.grid, self.steps, **options)

    def states(self, every=None):
        every, first = every or self.every, self.transient
        drive = 0 if self.drive is None else self.drive
        generators = (plain.liouvillian(self.H + v * drive, self.jumps) for v in self.pattern)
        steps = [plain.propagator(generator, 0, self.dt) for generator in generators]
        vectors = [plain.vec(self.rho0)]
        for step in steps[:first]:
            vectors.append(step @ vectors[-1])
        partial = [np.eye(len(steps[0]))]
        for step in steps[first:]:
            partial.append(step @ partial[-1])
        saved, vector, done, powers = [], vectors[-1], 0, {}
        for step in range(0, self.steps + 1, every):
            periods, phase = divmod(max(0, step - first), len(partial) - 1)
            if periods - done not in powers:
                powers[periods - done] = np.linalg.matrix_power(partial[-1], periods - done)
            vector, done = powers[periods - done] @ vector, periods
            saved.append(plain.unvec(vectors[step] if step < first else partial[phase] @ vector))
        return plain.reduce(np.array(saved), self.d)


def fluctuator(draw):
    s, a, f = lowering(2, 4, 2)
    slow = draw(1e-4, 1e-2)
    H = draw(0.1, 0.5) * (s.T @ a + s @ a.T) + draw(0.1, 0.5) * (s + s.T)
    H = H + draw(0.01, 1) * (2 * s.T @ s - np.eye(16)) @ f.T @ f
    return Case(H, [a, slow * f, draw(0.3, 1) * slow * f.T], level(16), 1.0, 10**6)


def defect(draw):
    s, a, f = lowering(2, 3, 2)
    H = draw(0.02, 0.2) * (2 * s.T @ s - np.eye(12)) @ (a + a.T) + a.T @ a
    H = H + draw(1e-4, 1e-2) * (s.T @ f + s @ f.T) + draw(1e-4, 1e-1) * f.T @ f
    return Case(H, [2 * a, draw(1e-4, 1e-2) * f], product(PLUS, level(6)), 1.0, 300_000)


def purcell(draw):
    s, a = lowering(2, 6)
    H = draw(2, 5) * s.T @ s + draw(0.005, 0.1) * (s + s.T) @ (a + a.T) + a.T @ a
    kappa, mean = draw(0.05, 1), draw(0.01, 0.5)
    jumps = [math.sqrt(kappa * (1 + mean)) * a, math.sqrt(kappa * mean) * a.T]
    return Case(H, jumps, product(PLUS, thermal(6, mean)), 0.5, 10**6)


def bistable_cavity(draw):
    s, a = lowering(2, 12)
    H = -draw(2.5, 3.5) * a.T @ a + 0.25 * a.T @ a.T @ a @ a + draw(1.2, 1.6) * (a + a.T)
    H = H + draw(0.01, 0.1) * s.T @ s @ a.T @ a + draw(0.05, 0.3) * (s + s.T)
    return Case(H, [math.sqrt(draw(0.2, 0.5)) * a], level(24), 0.5, 100_000)


def dark_state(draw):
    """A Λ system on a cavity, near two-photon resonance."""
    a = lowering(3, 4)[1]
    unit = lambda i, j: np.kron(np.outer(np.eye(3)[i], np.eye(3)[j]), np.eye(4))
    coupling = draw(0.1, 1) * unit(2, 0) + draw(0.1, 1) * unit(2, 1)
    coupling = coupling + draw(0.2, 0.8) * (unit(2, 0) + unit(2, 1)) @ a
    H = coupling + coupling.T + draw(1e-6, 1e-2) * unit(1, 1)
    return Case(H, [a, draw(1e-4, 1e-2) * unit(0, 2)], level(12), 1.0, 100_000, d=3)


def revival(draw):
    s, a = lowering(2, 10)
    H = draw(0.02, 0.1) * (2 * s.T @ s - np.eye(20)) @ a.T @ a
    start = product(PLUS, coherent(10, draw(1, 1.8)))
    return Case(H, [math.sqrt(draw(1e-4, 1e-2)) * a], start, 1.0, 20_000)


def undamped(draw):
    s, a = lowering(2, 6)
    H = draw(0.8, 1.2) * s.T @ s + a.T @ a + draw(0.05, 0.5) * (s + s.T) @ (a + a.T)
    return Case(H, [], product(level(2, 1), coherent(6, draw(0.3, 1))), 0.3, 5000)


def nine_decades(draw):
    s, a, f, g = lowering(2, 2, 2, 2)
    H = draw(0.02, 0.3) * (s.T @ a + s @ a.T) + draw(0.02, 0.2) * (s + s.T)
    H = H + s.T @ s @ (draw(0.05, 0.5) * f.T @ f + draw(0.05, 0.5) * g.T @ g)
    middle, slowest = math.sqrt(draw(1e-6, 1e-3)), math.sqrt(draw(1e-9, 3e-9))
    jumps = [math.sqrt(3) * a, middle * f, middle * f.T, slowest * g.T]
    return Case(H, jumps, level(16), 1.0, 3 * 10**6)


def kicked(draw):
    """Square pulses on a weakly damped qubit, from an entangled start."""
    s, a = lowering(2, 5)
    H = draw(0.5, 1.5) * s.T @ s + 2 * a.T @ a + draw(0.02, 0.3) * (s + s.T) @ (a + a.T)
    ket = np.eye(10)[0] + 1j * draw(0.3, 1) * np.eye(10)[6]
    start = np.outer(ket, ket.conj()) / np.vdot(ket, ket).real
    pattern = (draw(0.1, 1), 0.0, -draw(0.1, 1))
    return Case(H, [draw(0.5, 1.5) * a], start, 0.7, 100_000, drive=s + s.T, pattern=pattern)


def echo(draw):
    """The coherence |0⟩⟨1| after a pulse, beside a slow fluctuator."""
    s, a, f = lowering(2, 3, 2)
    H = s.T @ s @ (draw(0.02, 0.2) * (a + a.T) + draw(0.001, 0.1) * f.T @ f) + a.T @ a
    start, slow = product(np.eye(2, k=1), level(3), np.eye(2) / 2), draw(1e-3, 3e-2)
    pattern = (0.0, draw(0.5, 1.5), 0.3, 0.0)
    jumps = [draw(0.3, 1) * a, slow * f, slow * f.T]
    return Case(H, jumps, start, 1.0, 50_000, drive=s + s.T, pattern=pattern, transient=3)


FAMILIES = [
    fluctuator,
    defect,
    purcell,
    bistable_cavity,
    dark_state,
    revival,
    undamped,
    nine_decades,
    kicked,
    echo,
]


def physical_case(seed):
    """Each parameter is drawn log-uniformly from its range."""
    rng = np.random.default_rng(seed)
    draw = lambda low, high: math.exp(rng.uniform(math.log(low), math.log(high)))
    return FAMILIES[seed % len(FAMILIES)](draw)
