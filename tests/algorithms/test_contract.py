import dataclasses

import jax
import jax.numpy as jnp
import pytest
from every_algorithm import EVERY, INTERNAL, cases

import jaxmeta as jm
from jaxmeta.base.settings import subclasses
from jaxmeta.study.userfiles import algorithm_classes


@pytest.mark.parametrize("name", cases())
def test_keeps_the_contract(name):
    jm.testing.check_algorithm(EVERY[name])


@pytest.mark.slow
@pytest.mark.parametrize("name", INTERNAL)
def test_an_internal_algorithm_keeps_the_contract(name):
    for check in jm.testing.CHECKS:
        # It only polishes, and seeks no feasible point. `Refined`, which ends with it, must solve.
        if (name, check) != ("OptaxDescent", jm.testing.check_solves):
            check(INTERNAL[name])


def test_every_algorithm_is_in_the_table():
    assert set(algorithm_classes()) == {name.split()[0] for name in EVERY}
    assert {kind.__name__ for kind in subclasses(jm.Algorithm)} == {*algorithm_classes(), *INTERNAL}


@dataclasses.dataclass(frozen=True)
class Idle(jm.Algorithm):
    population: int = 10

    def init(self, population, task, random):
        return population

    def ask(self, state, task, random):
        return state.x, state

    def tell(self, state, offspring, task, random):
        return offspring


class Growing(Idle):
    def tell(self, state, offspring, task, random):
        return state.join(offspring)


class Talkative(Idle):
    def ask(self, state, task, random):
        jax.debug.callback(lambda x: None, jnp.sum(state.x))
        return state.x, state


class Climbing(Idle):
    def ask(self, state, task, random):
        return state.x + 0.2 * task.width * 0.001**task.progress * random.normal(
            state.x.shape
        ), state

    def tell(self, state, offspring, task, random):
        return state.replace_where(offspring.f <= state.f, offspring)


class Heedless(Climbing):
    handles_constraints = True


class Boastful(Climbing):
    bit_strings = True


class Undefined(Climbing):
    def ask(self, state, task, random):
        return super().ask(state, task, random)[0].at[0, 0].set(jnp.nan), state


class Deaf(Climbing):
    def adopt(self, state, point, task, random):
        return state


@jm.operators.state_class
class Remembered:
    population: jm.Population
    note: object


class Remembering(Climbing):
    """Keeps a record, which it must forget on new data."""

    outlives_its_data = True

    def note(self, population):
        return population.f.min()

    def init(self, population, task, random):
        return Remembered(population, self.note(population))

    def ask(self, state, task, random):
        return super().ask(state.population, task, random)[0], state

    def tell(self, state, offspring, task, random):
        return state.replace(population=super().tell(state.population, offspring, task, random))


class RememberingASpread(Remembering):
    def note(self, population):
        return jnp.ptp(population.f)


class Hoarding(Remembering):
    def note(self, population):
        return population.replace(x=0 * population.x)


class Renewing(Remembering):
    def after_refresh(self, state, points, task, random):
        return self.init(points, task, random)


@pytest.mark.parametrize(
    ("broken", "message"),
    [
        (Deaf(), "`adopt` ignored the optimum"),
        (Remembering(), r"state\.search\.note still depends on the old data"),
        (RememberingASpread(), r"state\.search\.note still depends on the old data"),
        (Hoarding(), "no points of the space"),
    ],
)
def test_a_false_declaration_is_caught_and_named(broken, message):
    with pytest.raises(AssertionError, match=message):
        jm.testing.check_transformations(broken)


def test_a_record_that_is_reset_passes():
    jm.testing.check_transformations(Renewing())


def test_a_sound_algorithm_of_the_users_passes():
    jm.testing.check_algorithm(Climbing())


@pytest.mark.parametrize(
    ("broken", "check"),
    [
        (Idle(), jm.testing.check_solves),
        (Heedless(), jm.testing.check_solves),
        (Boastful(), jm.testing.check_searches_bits),
        (Undefined(), jm.testing.check_transformations),
        (Growing(), jm.testing.check_state),
        (Talkative(), jm.testing.check_state),
    ],
)
def test_the_checks_catch_a_broken_algorithm(broken, check):
    with pytest.raises(AssertionError):
        check(broken)


class Forgetful(Idle):
    def init(self, population, task, random):
        return dataclasses.make_dataclass("Memory", ["population"])(population)


@pytest.mark.parametrize("algorithm", [Forgetful(), jm.Chain(Idle(), Forgetful())])
def test_a_state_that_is_no_pytree_is_told_its_cure(algorithm):
    with pytest.raises(jm.InputError, match=r"holds a Memory.*state_class"):
        jm.run(jm.suites.sphere(2), algorithm, generations=1)
