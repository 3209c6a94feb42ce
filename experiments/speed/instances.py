"""Many small fits of four parameters: `jm.run_each` with no settings, against a loop over SciPy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .timing import CORES, Contender, Work, measure

FITS, _PEER_FITS, _NOISE = 10_000, 1000, 0.05


class Curve(NamedTuple):
    """A model of (parameters, times, array module), the true values' range, and the bounds."""

    model: Callable[..., Any]
    times: np.ndarray
    truths: tuple[list[float], list[float]]
    bounds: tuple[list[float], list[float]]


CURVES = {
    "a peak on a floor": Curve(
        lambda p, t, xp: p[0] * xp.exp(-0.5 * ((t - p[1]) / p[2]) ** 2) + p[3],
        np.linspace(0, 10, 40),
        ([1, 2, 0.4, 0], [5, 8, 1.5, 1]),
        ([0, 0, 0.1, -2], [10, 10, 5, 2]),
    ),
    "two exponentials": Curve(
        lambda p, t, xp: p[0] * xp.exp(-p[1] * t) + p[2] * xp.exp(-p[3] * t),
        np.linspace(0, 6, 32),
        ([1, 2, 1, 0.1], [5, 5, 5, 0.6]),
        ([0, 0, 0, 0], [10, 10, 10, 5]),
    ),
    "a logistic curve": Curve(
        lambda p, t, xp: p[0] + (p[1] - p[0]) / (1 + xp.exp(-p[3] * (t - p[2]))),
        np.linspace(-4, 4, 24),
        ([0, 2, -1.5, 0.8], [1, 5, 1.5, 3]),
        ([-2, 0, -4, 0.1], [2, 10, 4, 10]),
    ),
    "a damped wave": Curve(
        lambda p, t, xp: p[0] * xp.exp(-p[1] * t) * xp.cos(p[2] * t + p[3]),
        np.linspace(0, 4, 50),
        ([1, 0.2, 2, -1], [3, 1, 5, 1]),
        ([0, 0, 0.5, -np.pi], [5, 3, 8, np.pi]),
    ),
}


def _samples(curve: Curve, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Noisy curves, and the misfit of the true values, which a right fit does not exceed."""
    random = np.random.default_rng(seed)
    truths = random.uniform(*curve.truths, (count, 4))
    noise = random.normal(0, _NOISE, (count, len(curve.times)))
    return curve.model(truths.T[..., None], curve.times, np) + noise, (noise**2).sum(axis=1)


def _ours(name: str, trials: int, seed: int) -> Work:
    import jax.numpy as jnp

    import jaxmeta as jm

    curve = CURVES[name]
    samples, good = _samples(curve, trials, seed)

    def fit(y: Any) -> Any:
        return jm.least_squares(
            lambda p: curve.model(p, curve.times, jnp) - y, jm.Real(*curve.bounds)
        )

    return lambda: (trials, [(jm.run_each(fit, samples, progress=False).f <= good).mean()])


def _scipy(name: str, trials: int, seed: int) -> Work:
    from scipy.optimize import least_squares

    curve = CURVES[name]
    samples, good = _samples(curve, trials, seed)

    def misfit(y: np.ndarray) -> float:
        start, bounds = np.mean(curve.bounds, axis=0), curve.bounds
        return (
            2
            * least_squares(
                lambda p: curve.model(p, curve.times, np) - y, start, bounds=bounds
            ).cost
        )

    return lambda: (trials, [float(np.mean([misfit(y) for y in samples] <= good))])


def many_fits() -> None:
    """Seconds when warm and (for the first call), the share solved, and the peak of memory."""
    print("\n| curve | fits | `run_each`, s | solved | MB | SciPy, s | solved | we are faster by |")
    print(f"{'| --- ' * 8}|", flush=True)
    for name, fits in (*((name, FITS) for name in CURVES), (next(iter(CURVES)), 10 * FITS)):
        ours, peer = measure(
            Contender(_ours, fits, name=name),
            Contender(_scipy, max(_PEER_FITS, CORES), single_threaded=True, name=name),
        )
        cells = [name, f"{fits:,}", f"{ours.warm_seconds:.2f} ({ours.first_seconds:.1f})"]
        cells += [f"{ours.quality:.2%}", f"{ours.megabytes:.0f}"]
        cells += [f"{peer.nanoseconds * fits / 1e9:.1f}", f"{peer.quality:.1%}"]
        print(f"| {' | '.join(cells)} | {peer.nanoseconds / ours.nanoseconds:.0f} |", flush=True)
