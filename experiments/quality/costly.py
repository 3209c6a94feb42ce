"""A few hundred evaluations on mixed variables: the default against Optuna's TPE."""

import math
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import rankdata

import jaxmeta as jm

MARKS = (100, 300)
Design = dict[str, Any]


class Case(NamedTuple):
    """A function that returns its objectives, and then its inequalities."""

    name: str
    function: Callable[[Design], list[float]]
    space: dict[str, Any]
    inequalities: int = 0
    reference: tuple[float, ...] = ()
    """With several objectives, the corner of the hypervolume, whose negative is the score."""


def _reals(prefix: str, count: int, lower: float, upper: float) -> dict[str, Any]:
    return {f"{prefix}{i}": jm.Real(lower, upper) for i in range(count)}


def _vector(x: Design, prefix: str) -> np.ndarray:
    return np.array([value for name, value in sorted(x.items()) if name.startswith(prefix)])


def _vessel(x: Design) -> list[float]:
    """Sandgren, "Nonlinear Integer and Discrete Programming in Mechanical Design Optimization"."""
    shell, head, r, length = x["shell"] / 16, x["head"] / 16, x["radius"], x["length"]
    cost = 0.6224 * shell * r * length + 1.7781 * head * r**2
    cost += shell**2 * (3.1661 * length + 19.84 * r)
    volume = math.pi * r**2 * (length + 4 / 3 * r)
    return [cost, 0.0193 * r - shell, 0.00954 * r - head, 1 - volume / 1_296_000]


def _gears(x: Design) -> list[float]:
    """From the same paper."""
    return [(1 / 6.931 - x["t0"] * x["t1"] / (x["t2"] * x["t3"])) ** 2]


def _spring(x: Design) -> list[float]:
    """Arora, "Introduction to Optimum Design", with a whole number of coils."""
    d, coil, n = x["wire"], x["coil"], x["coils"]
    shear = (4 * coil**2 - d * coil) / (12566 * (coil * d**3 - d**4)) + 1 / (5108 * d**2)
    limits = [1 - coil**3 * n / (71785 * d**4), shear - 1, 1 - 140.45 * d / (coil**2 * n)]
    return [(n + 2) * coil * d**2, *limits]


def _ackley(x: Design) -> list[float]:
    z = np.append(_vector(x, "x") - [0.7, -1.3, 2.1], _vector(x, "k") - [2, -1, 0, 3])
    bowl = -20 * math.exp(-0.2 * math.sqrt(np.mean(z**2)))
    return [bowl - math.exp(np.mean(np.cos(2 * np.pi * z))) + 20 + math.e]


def _rosenbrock(x: Design) -> list[float]:
    z = np.array([x["x0"], x["k0"] / 2, x["x1"], x["k1"] / 2, x["x2"], x["x3"]])
    return [float(np.sum(100 * (z[1:] - z[:-1] ** 2) ** 2 + (z[:-1] - 1) ** 2))]


def _valleys(x: Design) -> list[float]:
    """Each label has a valley of its own."""
    rng = np.random.default_rng("abcdef".index(x["kind"]))
    centre, depth = rng.uniform(-0.7, 0.7, 4), rng.uniform(0, 1)
    return [depth + float(np.sum((_vector(x, "x") - centre) ** 2)) + 0.3 * (x["mode"] != "warm")]


def _labels(x: Design) -> list[float]:
    """Eight labels whose neighbours interact."""
    rng, chosen = np.random.default_rng(1), ["pqrs".index(c) for c in _vector(x, "c")]
    alone, paired = rng.normal(size=(8, 4)), rng.normal(0, 0.5, (7, 4, 4))
    total = alone[range(8), chosen].sum() + paired[range(7), chosen[:-1], chosen[1:]].sum()
    return [total + float(np.sum((_vector(x, "x") - chosen[0] / 4) ** 2))]


def _training(x: Design) -> list[float]:
    """The test error of a small network after 60 steps, which diverges at high rates."""
    rng = np.random.default_rng(0)
    inputs = rng.uniform(-2, 2, (120, 2))
    wanted = np.sin(2 * inputs[:, 0]) * inputs[:, 1] + rng.normal(0, 0.1, 120)
    hidden = inputs @ rng.normal(0, x["scale"], (2, x["width"])) + rng.normal(0, 1, x["width"])
    hidden = hidden * (hidden > 0) if x["unit"] == "relu" else getattr(np, x["unit"])(hidden)
    weights, velocity = np.zeros((2, x["width"]))
    for _ in range(60):
        slope = (hidden[:60] @ weights - wanted[:60]) @ hidden[:60] / 60 + x["decay"] * weights
        velocity = np.clip(x["momentum"] * velocity - x["rate"] * slope, -1e3, 1e3)
        weights = weights + velocity
    return [float(np.mean((hidden[60:] @ weights - wanted[60:]) ** 2))]


def _crashing(x: Design) -> list[float]:
    """Styblinski and Tang's function, which fails in a quarter of the box."""
    z = np.append(_vector(x, "x"), _vector(x, "k"))
    return [math.nan if z[0] + z[1] < -3 else float(np.sum(z**4 - 16 * z**2 + 5 * z) / 2)]


def _beam(x: Design) -> list[float]:
    """The mass and the deflection of a hollow cantilever."""
    table = {"steel": (7.8, 210, 0.35), "aluminium": (2.7, 70, 0.2), "titanium": (4.5, 115, 0.8)}
    density, stiffness, strength = table[x["material"]]
    b, h, t = x["width"], x["height"], x["wall"]
    inertia = (b * h**3 - (b - 2 * t) * (h - 2 * t) ** 3) / 12
    mass = density * (b * h - (b - 2 * t) * (h - 2 * t)) / 1000
    return [mass, 5e3 * 1e9 / (3e3 * stiffness * inertia), 5e3 * h / (2 * inertia) / strength - 1]


def _zdt(x: Design) -> list[float]:
    g = 1 + float(np.sum((_vector(x, "y") - 0.3) ** 2) + np.sum((_vector(x, "k") - 2) ** 2) / 10)
    return [x["x"], g * (1 - math.sqrt(x["x"] / g)) + 0.2 * "abc".index(x["mode"])]


def _wholes(prefix: str, count: int, lower: int, upper: int) -> dict[str, Any]:
    return {f"{prefix}{i}": jm.Integer(lower, upper) for i in range(count)}


CASES = [
    Case(
        "pressure vessel",
        _vessel,
        {"shell": jm.Integer(1, 99), "head": jm.Integer(1, 99)}
        | {"radius": jm.Real(10, 200), "length": jm.Real(10, 200)},
        3,
    ),
    Case("gear train", _gears, _wholes("t", 4, 12, 60)),
    Case(
        "spring",
        _spring,
        {"wire": jm.Real(0.05, 0.2), "coil": jm.Real(0.25, 1.3), "coils": jm.Integer(2, 15)},
        3,
    ),
    Case("Ackley", _ackley, _reals("x", 3, -5, 5) | _wholes("k", 4, -5, 5)),
    Case("Rosenbrock", _rosenbrock, _reals("x", 4, -2, 3) | _wholes("k", 2, -4, 6)),
    Case(
        "a valley for each label",
        _valleys,
        _reals("x", 4, -1, 1)
        | {"kind": jm.Choice(list("abcdef")), "mode": jm.Choice(["cold", "warm", "hot"])},
    ),
    Case(
        "eight labels",
        _labels,
        _reals("x", 2, -1, 1) | {f"c{i}": jm.Choice(list("pqrs")) for i in range(8)},
    ),
    Case(
        "training a network",
        _training,
        {"rate": jm.Real(1e-4, 1, log=True), "decay": jm.Real(1e-6, 1, log=True)}
        | {"scale": jm.Real(0.1, 10, log=True), "momentum": jm.Real(0, 0.99)}
        | {"width": jm.Integer(4, 64), "unit": jm.Choice(["tanh", "sin", "relu"])},
    ),
    Case("Styblinski-Tang, failing", _crashing, _reals("x", 4, -5, 5) | _wholes("k", 2, -5, 5)),
    Case(
        "beam, two objectives",
        _beam,
        {"material": jm.Choice(["steel", "aluminium", "titanium"]), "wall": jm.Integer(1, 9)}
        | {"width": jm.Real(20, 100), "height": jm.Real(20, 150)},
        1,
        (10, 30),
    ),
    Case(
        "ZDT1, mixed",
        _zdt,
        {"x": jm.Real(0, 1), "mode": jm.Choice(list("abc"))}
        | _reals("y", 3, 0, 1)
        | _wholes("k", 2, 0, 6),
        0,
        (1.1, 1.5),
    ),
]


def ours(case: Case, function: Callable[[Design], Any], seed: int) -> None:
    """`jm.run` with no algorithm named."""
    objectives = len(case.reference) or 1

    def simulate(x: Design) -> jm.Evaluation:
        values = function(x)
        return jm.Evaluation(values[:objectives], values[objectives:])

    outputs = jm.Evaluation(objectives, case.inequalities)
    problem = jm.Problem(jm.external(simulate, outputs=outputs), case.space)
    jm.run(problem, evaluations=MARKS[-1], seed=seed, progress=False)


def tpe(case: Case, function: Callable[[Design], Any], seed: int) -> None:
    """Optuna's multivariate TPE, with its own handling of constraints."""
    import optuna

    objectives = len(case.reference) or 1

    def suggested(trial: Any, name: str, space: Any) -> Any:
        if isinstance(space, jm.Choice):
            return trial.suggest_categorical(name, space.values)
        if isinstance(space, jm.Integer):
            return trial.suggest_int(name, int(space.lower), int(space.upper))
        return trial.suggest_float(name, float(space.lower), float(space.upper), log=space.log)

    def objective(trial: Any) -> list[float]:
        values = function({name: suggested(trial, name, s) for name, s in case.space.items()})
        trial.set_user_attr("limits", values[objectives:])
        # A failed trial would teach TPE nothing, so it gets the worst value.
        return [math.inf if math.isnan(value) else value for value in values[:objectives]]

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    limits = (lambda trial: trial.user_attrs["limits"]) if case.inequalities else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sampler = optuna.samplers.TPESampler(seed=seed, multivariate=True, constraints_func=limits)
        study = optuna.create_study(directions=["minimize"] * objectives, sampler=sampler)
        study.optimize(objective, n_trials=MARKS[-1])


def scores(case: Case, contender: Callable[..., None], seed: int) -> tuple[list[float], float]:
    """The score at each mark, and the contender's own seconds for each evaluation."""
    rows, inside = [], 0.0

    def function(x: Design) -> list[float]:
        nonlocal inside
        began = time.perf_counter()
        rows.append(case.function(x))
        inside += time.perf_counter() - began
        return rows[-1]

    began = time.perf_counter()
    contender(case, function, seed)
    own = (time.perf_counter() - began - inside) / len(rows)
    f, limits = np.split(np.array(rows), [len(case.reference) or 1], axis=1)
    f[(limits > 0).any(axis=1) | np.isnan(f).any(axis=1)] = np.inf
    if case.reference:
        return [-jm.indicators.hypervolume(f[:mark], case.reference) for mark in MARKS], own
    return [float(f[:mark].min()) for mark in MARKS], own


def report(trials: int = 5) -> None:
    """Print each case's median scores, and the mean rank among both contenders' trials."""
    print("| problem | " + " | ".join(f"default, {m} | TPE, {m}" for m in MARKS) + " |")
    print("| --- " * (1 + 2 * len(MARKS)) + "|")
    ranks, slowest = [], [0.0, 0.0]
    for case in CASES:
        runs = [
            [scores(case, contender, seed) for seed in range(trials)] for contender in (ours, tpe)
        ]
        found = np.array([[values for values, _ in own] for own in runs])
        slowest = np.maximum(slowest, [max(seconds for _, seconds in own) for own in runs]).tolist()
        pooled = rankdata(found.reshape(2 * trials, -1), axis=0)
        ranks.append(pooled.reshape(found.shape).mean(axis=1))
        cells = (f"{value:.5g}" for value in np.median(found, axis=1).T.ravel())
        print(f"| {case.name} | {' | '.join(cells)} |", flush=True)
    means = (f"{rank:.2f}" for rank in np.mean(ranks, axis=0).T.ravel())
    print(f"| mean rank, of {2 * trials} | {' | '.join(means)} |")
    print(f"Own seconds an evaluation, at most: default {slowest[0]:.3f}, TPE {slowest[1]:.3f}")
