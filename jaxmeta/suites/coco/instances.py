"""The draws that make a BBOB instance: its optimum, its rotations and its peaks.

Instances are equal across libraries only with BBOB's own generator: Park and Miller's minimal
standard, shuffled as by Bays and Durham.
"""

import numpy as np

_MODULUS = 2**31 - 1
_MULTIPLIER = 16807
_TABLE = 32
_WARM_UP = 8
_SECOND_STREAM = 1_000_000
_SEEDED_LIKE = {4: 3, 18: 17}


def uniform(count: int, seed: int) -> np.ndarray:
    """Draws on (0, 1)."""
    states = [seed]
    for _ in range(_WARM_UP + _TABLE + count):
        states.append(states[-1] * _MULTIPLIER % _MODULUS)
    table = states[_WARM_UP + _TABLE : _WARM_UP : -1]
    drawn = [table[0]]
    for state in states[_WARM_UP + _TABLE + 1 :]:
        slot = drawn[-1] // (2**26 + 1)
        drawn.append(table[slot])
        table[slot] = state
    return np.array(drawn[1:]) / _MODULUS


def normal(count: int, seed: int) -> np.ndarray:
    """Standard normal draws, by Box and Muller's rule."""
    radii, angles = uniform(2 * count, seed).reshape(2, count)
    return np.sqrt(-2 * np.log(radii)) * np.cos(2 * np.pi * angles)


def rotation(dim: int, seed: int) -> np.ndarray:
    """Normal columns, made orthonormal by Gram and Schmidt's method."""
    columns = normal(dim * dim, seed).reshape(dim, dim)
    for done, column in enumerate(columns, start=1):
        # Sums in order round as COCO's do, and Katsuura's function magnifies the last bit.
        column /= np.sqrt(np.cumsum(column**2)[-1])
        columns[done:] -= np.cumsum(columns[done:] * column, axis=1)[:, -1:] * column
    return columns.T


class Instance:
    """One instance of one function. R, Q and Λ are named as in the definitions."""

    def __init__(self, number: int, dim: int, instance: int) -> None:
        self.dim = dim
        self.seed = _SEEDED_LIKE.get(number, number) + 10_000 * instance
        self.ramp = np.linspace(0, 1, dim)

    def least_value(self) -> float:
        """A Cauchy draw, in hundredths."""
        ratio = normal(1, self.seed)[0] / normal(1, self.seed + 1)[0]
        return float(np.clip(np.floor(1e4 * ratio + 0.5) / 100, -1000, 1000))

    def centre(self, second: bool = False) -> np.ndarray:
        """A point of a fine grid in [-4, 4], with no coordinate of 0."""
        point = 8 * np.floor(1e4 * uniform(self.dim, self.seed + second * _SECOND_STREAM)) / 1e4 - 4
        return np.where(point == 0, -1e-5, point)

    def r(self) -> np.ndarray:
        """The rotation R."""
        return rotation(self.dim, self.seed + _SECOND_STREAM)

    def q(self) -> np.ndarray:
        """The rotation Q."""
        return rotation(self.dim, self.seed)

    def stretch(self, condition: float) -> np.ndarray:
        """The diagonal of Λ."""
        return condition ** (self.ramp / 2)

    def stretched_q(self, condition: float) -> np.ndarray:
        """Λ Q."""
        return self.stretch(condition)[:, None] * self.q()

    def peaks(self, count: int, reach: float, condition: float) -> dict[str, np.ndarray]:
        """Gallagher's peaks. The first is the highest, and has the given `condition`."""
        places = reach * (2 * uniform(count * self.dim, self.seed).reshape(count, self.dim) - 1)
        places[0] *= 0.8
        others = np.linspace(0, 1, count - 1)
        conditions = [condition, *1000 ** others[uniform(count - 1, self.seed).argsort()]]
        widths = [
            own ** (self.ramp[uniform(self.dim, self.seed + 1000 * peak).argsort()] - 0.5)
            for peak, own in enumerate(conditions)
        ]
        turn = self.q()
        return {
            "optimum": places[0],
            "turn": turn,
            "places": turn @ places.T,
            "widths": np.transpose(widths),
            "log_heights": np.log([10, *(1.1 + 8 * others)]),
        }
