"""Everyday problems, each with a value that counts as the right answer.

The default's settings were chosen on those in `TUNED_ON`, and not on those in `HELD_OUT`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Case(NamedTuple):
    """A problem in terms that SciPy takes too. The first `integers` variables are whole."""

    objective: Callable[[Any], Any]
    bounds: Sequence[tuple[float, float]]
    good: float
    ineq: Callable[[Any], Any] | None = None
    integers: int = 0


def _fit(model: Callable[[Any], Any], true: list[float], bounds: Any, noise: float) -> Case:
    """Least squares on noisy data. The answer must fit as well as the true values do."""
    clean = np.asarray(model(jnp.array(true)))
    seen = clean + np.random.default_rng(1).normal(0, noise, clean.shape).astype(clean.dtype)
    return Case(lambda p: jnp.mean((model(p) - seen) ** 2), bounds, np.mean((clean - seen) ** 2))


def _trajectory(slope: Callable[[Any], Any], start: list[float], step: float, steps: int) -> Any:
    def midpoint_step(y: Any, _: None) -> tuple[Any, Any]:
        y = y + step * slope(y + step / 2 * slope(y))
        return y, y

    return jax.lax.scan(midpoint_step, jnp.array(start), length=steps)[1]


def decay() -> Case:
    """Two exponentials and a background: a long, curved valley."""
    t = np.linspace(0, 12, 400, dtype="f")

    def signal(p: Any) -> Any:
        return p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t) + p[4]

    return _fit(signal, [3, 1.3, 1.5, 0.3, 0.2], [(0, 10), (0, 5)] * 2 + [(-1, 1)], 0.01)


def epidemic() -> Case:
    """The four rates of an SEIRS model, from its curves."""

    def curves(p: Any) -> Any:
        def slope(y: Any) -> Any:
            flows = p * jnp.stack([y[0] * y[2], y[1], y[2], y[3]])
            return jnp.roll(flows, 1) - flows

        return _trajectory(slope, [0.99, 0.01, 0.0, 0.0], 0.4, 300)[:, 2:]

    return _fit(curves, [0.9, 0.25, 0.15, 0.02], [(0, 2), (0, 1), (0, 1), (0, 0.5)], 0.003)


def spectrum() -> Case:
    """Three peaks, each with a height, a place and a width. Two may share one by mistake."""
    t = np.linspace(0, 10, 300, dtype="f")

    def signal(p: Any) -> Any:
        return sum(p[i] * jnp.exp(-(((t - p[i + 1]) / p[i + 2]) ** 2)) for i in (0, 3, 6))

    true = [1.0, 2.2, 0.5, 2.0, 5.5, 0.7, 0.6, 7.4, 0.3]
    return _fit(signal, true, [(0, 3), (0, 10), (0.1, 2)] * 3, 0.02)


def classifier() -> Case:
    """Logistic regression on 20 correlated features."""
    rng = np.random.default_rng(2)
    x = (rng.normal(size=(600, 20)) + rng.normal(size=(600, 1))).astype("f")
    y = np.sign(x @ rng.normal(0, 0.5, 20) + rng.logistic(size=600)).astype("f")
    w = np.zeros(20)
    for _ in range(20):  # Newton's method gives the exact answer
        miss = 1 / (1 + np.exp(y * (x @ w)))
        w += np.linalg.solve(x.T * (miss * (1 - miss)) @ x, x.T @ (y * miss))

    def loss(w: Any) -> Any:
        return jnp.mean(jnp.logaddexp(0, -y * (x @ w)))

    return Case(loss, [(-5, 5)] * 20, 1.0001 * float(loss(w)))


def spring() -> Case:
    """The lightest coil spring: Arora, "Introduction to Optimum Design"."""

    def limits(x: Any) -> Any:
        wire, coil, turns = x
        shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4))
        return jnp.stack(
            [
                1 - coil**3 * turns / (71785 * wire**4),
                shear + 1 / (5108 * wire**2) - 1,
                1 - 140.45 * wire / (coil**2 * turns),
                (wire + coil) / 1.5 - 1,
            ]
        )

    bounds = [(0.05, 2), (0.25, 1.3), (2, 15)]
    return Case(lambda x: (x[2] + 2) * x[1] * x[0] ** 2, bounds, 1.001 * 0.0126652, limits)


def vessel() -> Case:
    """A pressure vessel whose plates come in sixteenths of an inch: Sandgren's problem."""

    def cost(x: Any) -> Any:
        shell, head, radius, length = x[0] / 16, x[1] / 16, x[2], x[3]
        material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
        return material + shell**2 * (3.1661 * length + 19.84 * radius)

    def limits(x: Any) -> Any:
        volume = jnp.pi * x[2] ** 2 * (x[3] + 4 / 3 * x[2])
        plates = jnp.array([0.0193, 0.00954]) * x[2] - x[:2] / 16
        return jnp.append(plates, 1 - volume / 1_296_000)

    return Case(cost, [(1, 99)] * 2 + [(10, 200)] * 2, 1.001 * 6059.714, limits, integers=2)


def chirp() -> Case:
    """A fading tone whose pitch rises. Each wrong pitch is a local optimum."""
    t = np.linspace(0, 8, 400, dtype="f")

    def signal(p: Any) -> Any:
        return p[0] * jnp.exp(-p[1] * t) * jnp.sin((p[2] + p[3] * t) * t + p[4])

    bounds = [(0, 3), (0, 1), (0, 10), (0, 1), (0, 6.3)]
    return _fit(signal, [1.4, 0.15, 4.2, 0.35, 2.5], bounds, 0.05)


def oscillator() -> Case:
    """The damping, stiffness and drive of a Duffing oscillator, from its path."""

    def path(p: Any) -> Any:
        def slope(y: Any) -> Any:
            force = p[3] * jnp.cos(p[4] * y[2]) - p[0] * y[1] - p[1] * y[0] - p[2] * y[0] ** 3
            return jnp.stack([y[1], force, 1.0])

        return _trajectory(slope, [1.0, 0.0, 0.0], 0.08, 250)[:, 0]

    return _fit(path, [0.3, 1.2, 0.5, 0.8, 1.7], [(0, 1)] + [(0, 3)] * 4, 0.02)


def depots() -> Case:
    """Four depots nearest to 400 customers, who live in four towns: kinks, and no formula."""
    towns = np.array([[1, 1], [2, 8], [7, 7.5], [8.5, 2]], "f")
    homes = towns.repeat(100, 0) + np.random.default_rng(3).normal(0, 0.8, (400, 2)).astype("f")

    def distance(x: Any) -> Any:
        return jnp.abs(homes[:, None] - x.reshape(4, 2)).sum(axis=2).min(axis=1).mean()

    medians = np.median(homes.reshape(4, 100, 2), axis=1)
    return Case(distance, [(0, 10)] * 8, 1.0001 * float(distance(medians)))


def change() -> Case:
    """The day on which growth turned into decay, which is a whole number, and four reals."""
    day = np.arange(365, dtype="f")

    def signal(p: Any) -> Any:
        after = p[3] * jnp.exp(-p[4] * (day - p[0]).clip(0))
        return jnp.where(day < p[0], p[1] + p[2] * day, after)

    bounds = [(0, 364), (0, 10), (0, 0.1), (0, 20), (0, 0.1)]
    return _fit(signal, [212, 2, 0.02, 8, 0.015], bounds, 0.1)._replace(integers=1)


def cantilever() -> Case:
    """The lightest beam of ten segments whose tip sags by at most 1. Lagrange gives the answer."""
    loads = np.diff(np.arange(11, dtype="f") ** 3)
    least = np.sum(loads**0.25) ** (4 / 3)
    return Case(jnp.sum, [(0.1, 50)] * 10, 1.001 * least, lambda x: jnp.sum(loads / x**3) - 1)


def gearbox() -> Case:
    """Golinski's speed reducer, with a whole number of teeth and eleven constraints."""

    def weight(x: Any) -> Any:
        teeth, face, module, spans, shafts = x[0], x[1], x[2], x[3:5], x[5:]
        gears = 0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
        return gears + jnp.sum(shafts**2 * (7.4777 * shafts - 1.508 * face + 0.7854 * spans))

    def limits(x: Any) -> Any:
        teeth, face, module, spans, shafts = x[0], x[1], x[2], x[3:5], x[5:]
        pitch, bulk = module * teeth, face * module**2 * teeth
        stress = jnp.sqrt((745 * spans / pitch) ** 2 + jnp.array([16.9e6, 157.5e6]))
        ratios = [
            jnp.stack([27 / bulk, 397.5 / bulk / teeth, pitch / 40]),
            jnp.stack([5 * module / face, face / module / 12]),
            1.93 * spans**3 / (pitch * shafts**4),
            stress / (jnp.array([110, 85]) * shafts**3),
            (jnp.array([1.5, 1.1]) * shafts + 1.9) / spans,
        ]
        return jnp.concatenate(ratios) - 1

    bounds = [(17, 28), (2.6, 3.6), (0.7, 0.8), (7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5, 5.5)]
    return Case(weight, bounds, 1.0001 * 2994.471, limits, integers=1)


TUNED_ON = (decay, epidemic, spectrum, classifier, spring, vessel)
HELD_OUT = (chirp, oscillator, depots, change, cantilever, gearbox)
