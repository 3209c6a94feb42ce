"""A problem: functions, a space, and data."""

import secrets
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.errors import InputError, flag, known_name, real_number, whole_number
from ..base.kernels import is_traced, usual_promotion
from ..base.programs import Static, key_of
from ..base.random import raw_key
from .evaluator import Evaluator, Function, signature_of, takes_key
from .spaces import Layout
from .spaces.free import without_fixed_genes
from .spaces.layout import as_spaces, traced_arguments
from .values import NOTHING_KNOWN, ROLES, Declared, Evaluation

COMMON = "common"


@jax.tree_util.register_pytree_node_class
class Problem:
    """What to optimise.

    Each function takes one candidate, then `data` if there is any. A function with a required
    parameter named `key` also gets a fresh JAX key at each call.

    Args:
        objective: Returns a scalar, M objectives, or an `Evaluation` with the constraints too.
        space: A space, or any pytree of spaces. Candidates have its structure. SciPy's bounds stand
            for a `Real`.
        ineq: Returns a scalar or a vector; feasible where <= 0.
        eq: Returns a scalar or a vector; feasible within `eq_tol` of 0.
        eq_tol: How far an equality may be from 0.
        maximize: One flag, or one for each objective.
        data: A pytree of arrays. It is traced, so new data compiles nothing.
        repair: Returns a mended candidate, which replaces the original in the population.
        name: The label in tables and plots.
        optimum: The best known value, from which errors and successes are measured.
        front: Points of the true Pareto front, the reference for IGD and GD.
        noisy: Whether a point gives other values each time; by default, if a function takes `key`.
            With "common", the candidates of a generation share one key.
        optimum_tol: An error up to this counts as none. With it, comparisons rank by the error.
        group: The class of problems that it belongs to, by which a report pools run times.
        has_aux: Whether the objective returns a pair: its value, and any pytree of arrays, which
            is kept for the best point as `best.aux`.
        batch_size: The most candidates of a trial that are evaluated at once, to save memory.
        constraints: SciPy's `LinearConstraint`, `NonlinearConstraint`, `Bounds` or dict, or a list
            of them. Their rows follow those of `ineq` and `eq`.

    Example:
        >>> problem = jm.Problem(lambda x: x @ x, jm.Real(-5, 5, 2), ineq=lambda x: 1 - x[0])
        >>> print(problem.evaluate([1.0, 2.0]).f)
        5.0
    """

    optimum_tol: float | None = None
    group: str | None = None
    has_aux = False
    batch_size: int | None = None
    traced: Any = None
    """The spaces' traced bounds, starts and scales, which the layout does not hold."""
    is_fit = False
    """Whether the objective returns residuals, the sum of whose squares is `f`."""

    def __init__(
        self,
        objective: Function,
        space: Any,
        *,
        ineq: Function | None = None,
        eq: Function | None = None,
        eq_tol: float = 1e-4,
        maximize: bool | Sequence[bool] = False,
        data: Any = None,
        repair: Function | None = None,
        name: str | None = None,
        optimum: float | None = None,
        front: Any = None,
        noisy: bool | str | None = None,
        optimum_tol: float | None = None,
        group: str | None = None,
        has_aux: bool = False,
        batch_size: int | None = None,
        constraints: Any = None,
    ) -> None:
        space = as_spaces(space)
        self.layout = Layout(space)
        self.traced = traced_arguments(space)
        if constraints is not None:
            from .scipy_constraints import joined

            ineq = joined("ineq", ineq, constraints, self.layout)
            eq = joined("eq", eq, constraints, self.layout)
        self.objective = objective
        self.ineq = ineq
        self.eq = eq
        self.repair = repair
        self.eq_tol = real_number("eq_tol", eq_tol, 0)
        flags = np.asarray(maximize, dtype=object)
        self.maximize: bool | tuple[bool, ...] = (
            tuple(flag("maximize", f) for f in flags) if flags.ndim else flag("maximize", maximize)
        )
        self.data = data
        self.name = _default_name(objective) if name is None else str(name)
        self.optimum = None if optimum is None else real_number("optimum", optimum)
        self.front = None if front is None else np.asarray(front, dtype=float)
        self.noisy: bool | str | None = None
        if noisy is not None:
            is_named = isinstance(noisy, str)
            self.noisy = known_name("noisy", noisy, [COMMON]) if is_named else flag("noisy", noisy)
        self.has_aux = flag("has_aux", has_aux)
        self.batch_size = None if batch_size is None else whole_number("batch_size", batch_size)
        for role, function in self.functions.items() if self.batch_size else ():
            if isinstance(function, Declared):
                setattr(self, role, function.in_batches(self.batch_size or 1))
        self.group = None if group is None else str(group)
        if optimum_tol is not None:
            if optimum is None:
                raise InputError("optimum_tol needs the optimum, from which errors are measured")
            self.optimum_tol = real_number("optimum_tol", optimum_tol, 0)
        self._check_functions()

    @property
    def space(self) -> Any:
        """The space, or the pytree of spaces."""
        layout = self.layout
        return (
            layout.structure.unflatten(layout.holding(self.traced)) if self.traced else layout.space
        )

    def with_data(self, data: Any) -> "Problem":
        """The same functions on other data, whose optimum and front are not known.

        Args:
            data: A pytree of arrays.

        Returns:
            A new problem, which compiles nothing if the shapes are the same.
        """
        problem = self._replace(data=data, optimum=None, optimum_tol=None, front=None)
        problem._check_functions()
        return problem

    def holding(self, data: Any, **others: Any) -> "Problem":
        """This problem with `data` in place of its own, unchecked: for JAX's transformations."""
        return self._replace(data=data, **others)

    def renamed(self, name: str) -> "Problem":
        """The same problem under another label."""
        return self._replace(name=name)

    def on_free_variables(self) -> "Problem":
        """The same problem, of which algorithms see no variable that equal bounds have fixed."""
        layout = without_fixed_genes(self.layout)
        return self if layout is self.layout else self._replace(layout=layout)

    @usual_promotion()
    def evaluate(self, x: Any, key: Array | None = None) -> Evaluation:
        """The values at a point, or at each of a stack of points, in the user's sign.

        A noisy function draws from `key`, and without one afresh at each call.

        Args:
            x: A point with the space's structure, or a stack of them.
            key: A JAX key.

        Returns:
            An `Evaluation`, with a leading axis for a stack.
        """
        points, single = self.layout.stacked("x", x)
        size = len(jax.tree.leaves(points)[0])
        evaluator = self.evaluator()
        if key is None:
            key = jax.random.key(secrets.randbits(31) if self._draws_keys else 0)
        keys = jax.vmap(raw_key)(jax.random.split(key, size))
        active = np.ones(size, bool)
        known = NOTHING_KNOWN
        if self.is_external and not is_traced((points, keys, self.data)):
            known = evaluator.evaluate_on_host(points, active, np.asarray(keys))
        decoded = jax.eval_shape(self.layout.decode, jnp.zeros(self.layout.size))
        points = jax.tree.map(lambda value, like: jnp.asarray(value, like.dtype), points, decoded)
        f, ineq, eq = evaluator.evaluate(points, jnp.asarray(active), keys, known)
        f = evaluator.objectives_of(f)
        values = Evaluation(f[:, 0] if f.shape[1] == 1 else f, ineq, eq)
        return jax.tree.map(lambda a: a[0], values) if single else values

    def evaluator(self) -> Evaluator:
        """Trace the functions now, with the current values of all that they read."""
        repair = {} if self.repair is None else {"repair": self.repair}
        options = self.is_fit, self.has_aux, self.batch_size
        return Evaluator(self.functions | repair, self.layout, self.data, *options)

    @property
    def functions(self) -> dict[str, Function]:
        """The objective and the constraint functions that were given, by role."""
        return {role: getattr(self, role) for role in ROLES if getattr(self, role) is not None}

    @property
    def is_external(self) -> bool:
        """Whether any function runs on the host."""
        return any(isinstance(function, Declared) for function in self.functions.values())

    @property
    def is_noisy(self) -> bool:
        """Whether a point gives other values each time."""
        return self._draws_keys if self.noisy is None else bool(self.noisy)

    @property
    def _draws_keys(self) -> bool:
        return any(map(takes_key, self.functions.values()))

    def _check_functions(self) -> None:
        if self.noisy == COMMON and not self._draws_keys:
            raise InputError('noisy="common" shares a key, but no function has a parameter `key`')
        if self.has_aux and isinstance(self.objective, Declared):
            raise InputError(
                "has_aux needs a jax.numpy objective; an external function can store what else it "
                "computes by itself"
            )
        for role in (*ROLES, "repair"):
            function = getattr(self, role)
            if function is None and role != "objective":
                continue
            if not callable(function):
                raise InputError(
                    f"{role} must be one function, got {function!r}; "
                    "for several values, let it return a list"
                )
            if isinstance(function, Declared) and role == "repair":
                raise InputError("repair must be a jax.numpy function; it cannot be external")
            if self.layout.labelled and not isinstance(function, Declared):
                raise InputError(
                    f"{role} is traced by JAX, which cannot pass it a Choice of anything but "
                    "numbers; choose among numbers, or wrap it: jm.external(fn)"
                )
            _check_signature(role, function, self.data is not None)

    def _replace(self, **changes: Any) -> "Problem":
        problem = object.__new__(type(self))
        vars(problem).update(vars(self) | changes)
        return problem

    def tree_flatten(self) -> tuple[tuple[Any, Any], Static]:
        try:
            functions = self.evaluator().key()
        except Exception:  # the data may be a batch of instances, or stand in for arrays
            functions = key_of((*self.functions.items(), self.repair, self.layout))
        key = (functions, self.eq_tol, self.maximize, self.noisy, self.is_fit)
        static = Static(self.holding(None, traced=None), (*key, self.has_aux, self.batch_size))
        return (self.data, self.traced), static

    @classmethod
    def tree_unflatten(cls, static: Static, children: tuple[Any, Any]) -> "Problem":
        return static.value.holding(children[0], traced=children[1])

    def __repr__(self) -> str:
        return f"Problem({self.name!r}, {self.space!r})"


def least_squares(residuals: Function, space: Any, **options: Any) -> Problem:
    """A fit: the problem whose `f` is the sum of the squares of `residuals`.

    Any algorithm takes it. `LevenbergMarquardt`, and so the default, also uses the residuals.

    Args:
        residuals: Returns an array of them, such as a model's values less the measured ones. An
            external function declares how many, by `outputs`.
        space: As in `Problem`.
        options: The other arguments of `Problem`, but for `maximize` and `front`.

    Returns:
        A `Problem`.

    Example:
        >>> t, y = jnp.array([0.0, 1.0, 2.0]), jnp.array([1.0, 3.0, 5.0])
        >>> line = jm.least_squares(lambda p: p[0] + p[1] * t - y, jm.Real(-9, 9, 2))
        >>> print(jm.run(line).best.x.round(3))
        [1. 2.]
    """
    problem = Problem(residuals, space, **options)
    if problem.maximize is not False or problem.front is not None:
        raise InputError("least_squares minimises one sum of squares: it has no maximize or front")
    problem.is_fit = True
    return problem


def _check_signature(role: str, function: Function, has_data: bool) -> None:
    names = ["x", "data"][: 1 + has_data]
    try:
        if signature := signature_of(function):
            signature.bind(*names, **({"key": None} if takes_key(function) else {}))
    except TypeError:
        raise InputError(
            f"{role} must take ({', '.join(names)}), since the problem has "
            f"{'data' if has_data else 'no data'}, and then key if it is random; "
            f"it takes {signature}"
        ) from None


def _default_name(objective: Any) -> str:
    function = objective.fn if isinstance(objective, Declared) else objective
    name = getattr(function, "__name__", "<lambda>")
    return "problem" if name == "<lambda>" else str(name)
