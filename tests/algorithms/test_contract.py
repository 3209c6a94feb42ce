import dataclasses

import jax
import jax.numpy as jnp
import pytest
from every_algorithm import EVERY, cases

import jaxmeta as jm
from jaxmeta.study.userfiles import algorithm_classes


@pytest.mark.parametrize("name", cases())
def test_keeps_the_contract(name):
    jm.testing.check_algorithm(EVERY[name])


def test_every_algorithm_is_in_the_table():
    assert set(algorithm_classes()) == {name.split()[0] for name in EVERY}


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
