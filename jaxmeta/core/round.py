"""One round of a trial: ask, admit, evaluate, tell, keep, count.

What only some problems need is in the trial's `keeper`, `derivatives` and `stop_rule`.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from ..base.kernels import int_dtype
from ..base.random import Random
from ..problem.values import NOTHING_KNOWN, Evaluation
from .counting import count
from .scoring import Cost, Repeats, cost_of, evaluate, score
from .screening import with_stand_ins
from .state import Candidates, Evaluated, Population, Proposal, State, as_arrays
from .stopping import afford, never
from .task import Task
from .trial import Trial


def advance(trial: Trial, state: State | None, key: Array) -> tuple[State, Evaluated]:
    """A whole round. With `None` for the state, it makes the first population."""
    return finish(trial, ask(trial, state, key, keyed=trial.evaluator.draws_keys))


def ask(
    trial: Trial,
    state: State | None,
    key: Array,
    pending: Array | None = None,
    keyed: bool = True,
    cut: bool = True,
) -> Candidates:
    """Ask the algorithm for candidates, and admit them.

    `pending` is as in `Trial.moment`. Rows get random keys only if `keyed`. Without `cut`, rows
    beyond the budget stay active, for a host that knows which of them are free repeats.
    """
    task, random = trial.moment(state, key, pending)
    allowance = trial.stop_rule.allowance(task.evaluations)
    asked: Array | Proposal
    if state is None:
        asked = trial.first_population(task, random.named("sample"))
    else:
        asked, search = trial.algorithm.ask(state.search, task, random.named("ask"))
        state = replace(state, search=search)
        allowance = lax.select(state.done, np.zeros((), int_dtype()), allowance)

    proposal = asked if isinstance(asked, Proposal) else Proposal(asked)
    is_inside = state is not None and trial.algorithm.keeps_to_the_box(task)
    admitted = trial.admit(proposal.x, task, random.named("repair"), is_inside)
    proposal = proposal._replace(x=admitted)
    state, proposal, allowance = trial.keeper.steer(state, proposal, allowance, task, random)
    allowance = allowance if cut else (allowance > 0) * never()
    active, gradients = afford(proposal, allowance, task.gradient_cost)

    keys: Any = np.zeros((len(active), 2), np.uint32)
    if keyed:
        keys = trial.keeper.keys(random.row_keys(len(active)), state, key, task)
    rows = Candidates(None, active, keys, proposal.x, gradients, random.raw_key, state)
    rows = trial.derivatives.with_probes(rows, trial.algorithm, task)
    return replace(rows, x=jax.vmap(task.layout.decode)(rows.genes))


def measure(
    trial: Trial,
    rows: Candidates,
    task: Task,
    known: Evaluation,
    repeats: Repeats | None,
    aux: Any = None,
) -> tuple[Evaluation, Population, Task, Cost]:
    """Evaluate the rows: the user's values, the algorithm's population and task, and the cost."""
    values, own_aux = evaluate(trial.evaluator, rows, known, trial.algorithm.fewest_rows(task))
    rows, values, paid = with_stand_ins(trial, rows, values)
    task = replace(
        task, misfits=values.f if task.residuals else None, aux=own_aux if aux is None else aux
    )
    values = values._replace(f=trial.evaluator.objectives_of(values.f))
    batch, task, finite = score(rows, values, task)
    return values, batch, task, cost_of(paid, finite, repeats)


def finish(
    trial: Trial,
    rows: Candidates,
    known: Evaluation = NOTHING_KNOWN,
    repeats: Repeats | None = None,
    aux: Any = None,
) -> tuple[State, Evaluated]:
    """Evaluate what is not `known`, tell the algorithm, keep the answer, and count.

    `aux` is the objective's second output, if that is known too.
    """
    before = rows.before
    algorithm = trial.algorithm
    task = trial.task_after(rows.before)
    values, batch, task, cost = measure(trial, rows, task, known, repeats, aux)
    batch, task, cost = trial.derivatives.with_slopes(rows, batch, task, cost)
    random = Random.unmixed(rows.raw_key, "tell")
    if before is None:
        search = algorithm.init(batch, task, random)
    else:
        shown = trial.keeper.for_search(before.kept, batch, task)
        search = algorithm.tell(before.search, *shown, random)
    search = as_arrays(search)
    kept = trial.keeper.keep(before, search, batch, task)
    state = count(trial, before, task, search, kept, cost)
    return state, Evaluated(rows.x, rows.active, *values)
