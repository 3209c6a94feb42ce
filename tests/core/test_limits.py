import pytest

import jaxmeta as jm

HUGE, SPHERE = 10**9, jm.suites.sphere(2)
CASES = {
    "zdt": lambda: jm.suites.zdt1(HUGE),
    "dtlz": lambda: jm.suites.dtlz2(HUGE),
    "wfg": lambda: jm.suites.wfg1(dim=HUGE),
    "rotation": lambda: jm.suites.rastrigin(10**6, rotation=True),
    "choice": lambda: jm.Choice(range(HUGE)),
    "keys": lambda: jm.trial_keys(0, HUGE),
    "ask": lambda: jm.Campaign(jm.Problem(jm.external(None), jm.Real(0, 1))).ask(HUGE),
    "workers": lambda: jm.external(abs, workers=HUGE),
    "outputs": lambda: jm.external(abs, outputs=HUGE),
    "optima": lambda: jm.run(SPHERE, optima=HUGE),
    "population": lambda: jm.Solver(SPHERE, jm.DE(HUGE)),
    "tune": lambda: jm.tune(SPHERE, jm.DE(), batch=HUGE, generations=1),
    "sweep": lambda: jm.sweep(SPHERE, jm.DE(), {"scale": range(HUGE)}),
}


@pytest.mark.parametrize("case", CASES)
def test_an_absurd_size_is_refused_before_it_is_allocated(case):
    with pytest.raises(jm.InputError, match=r"limit|between|from \d"):
        CASES[case]()
