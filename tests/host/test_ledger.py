"""A campaign keeps, and can correct, all that it is told."""

import copy
import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from runner.examples import python

import jaxmeta as jm

LAB = jm.Problem(jm.external(None), {"ph": jm.Real(3, 9)}, maximize=True)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def campaign(tmp_path):
    campaign = jm.Campaign(LAB, checkpoint=tmp_path / "lab.npz")
    campaign.ask(4)
    return campaign


def values_of(campaign):
    return campaign.evaluated().f.fillna(-1).tolist()


def test_a_rounded_sheet_is_told_again_as_it_fills(campaign, tmp_path):
    sheet, path = campaign.to_pandas().round(0)[::-1], tmp_path / "week.xlsx"
    for values, waiting in (([61, None, None, None], 3), ([61, "failed", 70, None], 1)):
        sheet.assign(f=values).to_excel(path, index=False)
        campaign.tell(path, empty="pending")
        assert len(campaign.pending) == waiting
    with pytest.warns(UserWarning, match="1 of 4 rows lack a value.*row 5"):
        campaign.tell(path)
    campaign.tell(path)
    assert values_of(campaign) == [61, -1, 70, -1] and not campaign.pending
    campaign.tell(sheet.assign(f=[61, 64, 70, 93]))
    told = campaign.evaluated()
    assert values_of(campaign) == [61, 64, 70, 93] and set(told.status) == {"ok"}
    assert told[["x.ph", "id"]].to_numpy().tolist() == sheet.to_numpy().tolist()


def test_another_value_for_an_id_is_kept_beside_the_first_until_one_is_dropped(campaign):
    sheet = campaign.to_pandas()[:1]
    campaign.tell(sheet.assign(f=715))
    with pytest.warns(UserWarning, match="715 for p1-.*now 71.5"):
        campaign.tell(sheet.assign(f=71.5))
    with pytest.raises(jm.InputError, match="2 results, so name one by its id"):
        campaign.correct({"ph": sheet["x.ph"][0]}, 71.5)
    campaign.withdraw(sheet.id[0])
    assert values_of(campaign) == [71.5]


def test_points_are_corrected_and_withdrawn_and_a_refusal_changes_nothing(campaign):
    first, second, third, fourth = campaign.pending
    campaign.tell([first, second], [715, 80])
    campaign.correct(first, 71.5)
    campaign.correct(campaign.evaluated().replace({80: 81}))
    with pytest.raises(jm.InputError, match="not pending, but has the result 81"):
        campaign.withdraw([third, second])
    with pytest.raises(jm.InputError, match="no result to correct"):
        campaign.correct([first, fourth], [1, 2])
    assert values_of(campaign) == [71.5, 81] and campaign.pending == [third, fourth]
    sheet = campaign.to_pandas()[:1]
    campaign.withdraw(third)
    campaign.tell(sheet.assign(f=None))  # its row may stay in the sheet
    campaign.tell(campaign.to_pandas().id[0], 5)
    assert values_of(copy.deepcopy(campaign)) == [71.5, 81, 5] and not campaign.pending


def test_the_ids_of_another_table_mean_nothing(campaign):
    campaign.tell([{"ph": 3, "id": 1, "f": 1}, {"ph": 9, "id": "p1-0000", "f": 2}])
    assert values_of(campaign) == [1, 2] and len(campaign.pending) == 4


def test_known_values_follow_their_table_unless_they_were_corrected(tmp_path):
    def opened(*values):
        known = [{"ph": ph, "f": f} for ph, f in enumerate(values, start=4)]
        return jm.Campaign(LAB, checkpoint=tmp_path / "lab.npz", known=known)

    opened(715, "failed", 55)
    with pytest.warns(UserWarning, match="715 for .* 71.5 in known=, which replaces it"):
        opened(71.5, 80, 55).correct({"ph": 6}, 56)
    with pytest.warns(UserWarning, match="which is ignored"):
        assert values_of(opened(71.5, 80, 55)) == [71.5, 80, 56]


@pytest.mark.parametrize(
    ("space", "maximize", "message"),
    [
        (jm.Real(3, 9), False, "directions.*maximize"),
        (jm.Integer(3, 9), True, "kinds of variables"),
        (jm.Real(3, 9, step=0.5), True, "steps"),
    ],
)
def test_a_file_is_refused_for_another_problem(space, maximize, message, tmp_path):
    jm.Campaign(LAB, checkpoint=tmp_path / "lab.npz").tell({"ph": 4}, 1)
    other = jm.Problem(jm.external(None), {"ph": space}, maximize=maximize)
    with pytest.raises(jm.InputError, match=message):
        jm.Campaign(other, checkpoint=tmp_path / "lab.npz")


def test_those_who_ask_at_once_get_different_points(campaign, tmp_path):
    def ask(_):
        return jm.Campaign(LAB, checkpoint=tmp_path / "lab.npz").ask()["ph"]

    with ThreadPoolExecutor(3) as threads:
        asked = set(threads.map(ask, range(3)))
    assert len(asked) == 3 and asked == {point["ph"] for point in campaign.pending[4:]}


@pytest.mark.slow
def test_four_processes_tell_at_once_while_one_is_killed(tmp_path):
    code = """
import jaxmeta as jm
campaign = jm.Campaign(jm.Problem(jm.external(None), jm.Real(0, 100)), checkpoint=sys.argv[1])
print(flush=True)
input()
for number in range(int(sys.argv[2]), 100, 4):
    campaign.tell(number, number)
    print(number, flush=True)
"""
    path, pipes = tmp_path / "lab.npz", {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    writers = [python(code, path, str(first), **pipes) for first in range(4)]
    for writer in writers:
        writer.stdout.readline()
    for writer in writers:
        writer.stdin.write(b"\n")
        writer.stdin.close()
    told = [writers[0].stdout.readline() for _ in range(5)]
    writers[0].kill()
    for writer in writers:
        told += writer.stdout.readlines()
        writer.wait()
    kept = jm.Campaign(jm.Problem(jm.external(None), jm.Real(0, 100)), checkpoint=path).evaluated()
    assert len(told) >= 80 and set(map(int, told)) <= set(kept.f)
    assert len(set(kept.f)) == len(kept) <= len(told) + 1 and np.array_equal(kept.x, kept.f)
