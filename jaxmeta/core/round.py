"""One round of a trial: ask, admit, evaluate, tell, keep, count.

What only some problems need is in the trial's `keeper`, `derivatives` and `stop_rule`.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .keepers.best import Kept
from .kernels import int_dtype, select
from .random import Random
from .scoring import Cost, cost_of, evaluate, score, signed
from .state import Candidates, Evaluated, Proposal, State, as_arrays
from .stopping import afford, never
from .task import Task
from .trial import Trial
from .values import NOTHING_KNOWN, Evaluation


def advance(trial: Trial, state: State | None, key: Array) -> tuple[State, Evaluated]:
    """A whole round. With `None` for the state, it makes the first population."""
    return finish(trial, ask(trial, state, key, keyed=trial.evaluator.draws_keys))


def ask(
    trial: Trial, state: Any, key: Array, pending: Any = None, keyed: bool = True, cut: bool = True
) -> Candidates:
    """Ask for candidates, and admit them. Without `cut`, the caller keeps them to the budget."""
    task, random = trial.moment(state, key, pending)
    allowance = trial.stop_rule.allowance(task.evaluations)
    if state is None:
        asked = trial.first_population(task, random.named("sample"))
    else:
        asked, search = trial.algorithm.ask(state.search, task, random.named("ask"))
        state, allowance = (
            replace(state, search=search),
            lax.select(state.done, np.zeros((), int_dtype()), allowance),
        )
    proposal = asked if isinstance(asked, Proposal) else Proposal(asked)
    inside = state is not None and trial.algorithm.keeps_to_the_box(task)
    proposal = proposal._replace(x=trial.admit(proposal.x, task, random.named("repair"), inside))
    state, proposal, allowance = trial.keeper.steer(state, proposal, allowance, task, random)
    active, wanted = afford(proposal, allowance if cut else (allowance > 0) * never(), task.size)
    keys: Any = random.row_keys(len(active)) if keyed else np.zeros((len(active), 2), np.uint32)
    rows = Candidates(None, active, keys, proposal.x, wanted, random.raw_key, state)
    rows = trial.derivatives.with_probes(rows, trial.algorithm, task)
    return replace(rows, x=jax.vmap(task.layout.decode)(rows.genes))


def finish(
    trial: Trial, rows: Candidates, known: Evaluation = NOTHING_KNOWN, repeats: Any = None
) -> tuple[State, Evaluated]:
    """Evaluate what is not `known`, tell the algorithm, keep the answer, and count."""
    before, algorithm, task = rows.before, trial.algorithm, trial.task_after(rows.before)
    values = evaluate(trial.evaluator, rows, known, algorithm.fewest_rows(task))
    batch, task, finite = score(rows, values, task)
    cost = cost_of(rows.active, finite, repeats)
    batch, task, cost = trial.derivatives.with_slopes(rows, batch, task, cost)
    random = Random.unmixed(rows.raw_key, "tell")
    if before is None:
        search = algorithm.init(batch, task, random)
    else:
        shown = trial.keeper.for_search(before.kept, batch, task)
        search = algorithm.tell(before.search, *shown, random)
    search = as_arrays(search)
    kept = trial.keeper.keep(before, search, batch, task)
    return count(trial, before, task, search, kept, cost), Evaluated(rows.x, rows.active, *values)


def count(trial: Trial, before: Any, task: Task, search: Any, kept: Kept, cost: Cost) -> State:
    """Add a round to the counters, and apply the stop rule."""
    before, best = before or _unstarted(trial, cost), kept.best
    generation = lax.select(before.done, before.generation, task.generation)
    spent = before.evaluations + cost.evaluations
    value, violation = (a[0] if a.ndim else a for a in (best.f, best.violation))
    value = signed(value, task.sign[0])
    value = jnp.where(violation == 0, value, jnp.inf) if task.constraints else value
    seeking, turn = before.first_feasible < 0, trial.algorithm.turn(search)

    def dated(event: Array, count: Any) -> Any:
        return None if count is None else lax.select(event, spent, count)

    state = replace(
        before,
        search=search,
        best=best,
        kept=kept.memory,
        generation=generation if turn is None else select(turn == 0, generation, before.generation),
        evaluations=spent,
        gradients=before.gradients if cost.gradients is None else before.gradients + cost.gradients,
        nonfinite=before.nonfinite + cost.nonfinite,
        first_feasible=lax.select(seeking & (value < np.inf), generation, before.first_feasible),
        feasible_after=dated(seeking, before.feasible_after),
        last_improved=lax.select(kept.improved, generation, before.last_improved),
        improved_after=dated(kept.improved, before.improved_after),
    )
    state = trial.keeper.judge(trial.stop_rule.judge(state, value, cost))
    if cost.used_up is not None:  # the host's flags go on changing after a trial has ended
        state = replace(state, stop=select(before.done, before.stop, state.stop))
    if turn is not None:  # a generation that is cut short counts as made
        state = replace(state, generation=select(state.done, generation, state.generation))
    return state


def _unstarted(trial: Trial, cost: Cost) -> Any:
    zero: Any = jnp.zeros((), int_dtype())
    none = zero - 1
    optional = {
        "feasible_after": trial.task.constraints > 0,
        "improved_after": trial.stop_rule.patience_unit is not None,
        "staleness": cost.used_up is not None,
    }
    counters: list[Any] = [None, None, none, zero, zero, zero, none, zero, jnp.int32(0)]
    return replace(State(*counters), **{name: zero for name, used in optional.items() if used})
