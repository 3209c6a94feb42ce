import json

import numpy as np
import pytest

import jaxmeta as jm

SPACE = {"solvent": jm.Choice(["water", "ethanol"]), "hours": jm.Integer(1, 8), "ph": jm.Real(3, 9)}
LAB = jm.Problem(jm.external(None), SPACE, maximize=True)


pytestmark = pytest.mark.optimised


def measure(x):
    return 90 - 5 * (x["solvent"] == "water") - (x["hours"] - 3) ** 2 - (x["ph"] - 7.2) ** 2


@pytest.mark.slow
def test_points_are_told_in_any_order_through_a_file(tmp_path):
    def opened():
        return jm.Campaign(LAB, checkpoint=tmp_path / "lab.npz")

    waiting = []
    for count in (6, 1, 4, 3, 4, 4, 4):
        waiting += json.loads(json.dumps(opened().ask(count)))
        assert opened().pending == waiting
        *done, last = waiting[::-1]
        if done:
            opened().tell([x | {"ph": round(x["ph"], 3)} for x in done], [*map(measure, done)])
        waiting = [last]
    campaign = opened()
    campaign.tell(waiting[0], None)
    assert campaign.pending == []
    assert campaign.evaluated().status.tolist() == ["ok"] * 25 + ["failed: returned NaN"]
    assert campaign.best.f > 89.95 and campaign.best.x["solvent"] == "ethanol"
    with pytest.raises(jm.InputError, match="campaign with other bounds"):
        other = jm.Problem(LAB.objective, SPACE | {"ph": jm.Real(3, 10)})
        jm.Campaign(other, checkpoint=tmp_path / "lab.npz")


def test_a_table_goes_out_and_comes_back_and_a_bad_one_changes_nothing():
    campaign = jm.Campaign(LAB, known=[{"solvent": "water", "hours": 3, "ph": 7, "f": 99}])
    points = campaign.ask(3)
    with pytest.raises(jm.InputError, match="a value for each of the 3 points"):
        campaign.tell(points, [1.0])
    with pytest.raises(jm.InputError, match="returned 2 values"):
        campaign.tell(points, [1.0, 2.0, [3.0, 4.0]])
    assert len(campaign.evaluated()) == 1
    campaign.tell(campaign.to_pandas().assign(f=[1.0, 2.0, np.nan]))
    assert (campaign.pending, campaign.best.f, len(campaign.evaluated())) == ([], 99, 4)


@pytest.mark.slow
def test_a_small_space_is_used_up_and_gives_its_whole_front():
    told = jm.external(None, outputs=2)
    campaign = jm.Campaign(jm.Problem(told, jm.Integer(0, 5), ineq=lambda x: 1 - x))
    points = campaign.ask(8)
    assert sorted(points) == list(range(6)) and campaign.ask() is None
    campaign.tell(points, [(x, (x - 3) ** 2) for x in points])
    assert campaign.front.x.tolist() == [1, 2, 3]
