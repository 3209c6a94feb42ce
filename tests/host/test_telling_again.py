"""A sheet that is told again neither undoes a correction nor hides one."""

import numpy as np
import pandas as pd
import pytest

import jaxmeta as jm
from jaxmeta.files import archives

SPACE = {"ph": jm.Real(3, 9)}
LAB = jm.Problem(jm.external(None), SPACE, maximize=True)
NOISY = jm.Problem(jm.external(None), SPACE, maximize=True, noisy=True)
SHEET = pd.DataFrame({"x.ph": [4.0, 5.0, 6.0], "f": [61.0, 715.0, 58.5]})

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(params=[LAB, NOISY], ids=["exact", "noisy"])
def opened(request, tmp_path):
    """Opens the campaign from its file each time, as another process would."""
    return lambda known=None: jm.Campaign(request.param, checkpoint=tmp_path / "a.npz", known=known)


@pytest.fixture
def sheet(opened):
    """The table of a campaign that has been told `SHEET`, with its ids."""
    opened().tell(SHEET)
    return opened().evaluated()


def held(campaign):
    return campaign.evaluated()[["x.ph", "f"]].fillna(-1).to_numpy().tolist()


def test_a_withdrawn_result_stays_out_until_its_value_is_mended(opened, sheet):
    opened().withdraw(sheet.id[1])
    opened().tell(sheet)
    opened().correct(sheet)
    assert held(opened(sheet)) == held(opened(SHEET)) == [[4, 61], [6, 58.5]]
    for _ in range(2):
        opened().tell(sheet.replace({715: 71.5}))
    assert held(opened()) == [[4, 61], [6, 58.5], [5, 71.5]]
    assert opened().evaluated().id[2] == sheet.id[1]


def test_a_withdrawn_result_stays_out_without_ids_but_can_be_told_on_purpose(opened, sheet):
    opened().withdraw(sheet.id[1])
    with pytest.warns(UserWarning, match="715 for p2-.*withdrawn"):
        opened().tell(SHEET)
    assert opened().best.f == 61
    with pytest.warns(UserWarning, match="may bring back"):
        opened().tell(SHEET[["x.ph"]], SHEET.f)
    opened().tell({"ph": 5}, 715)
    assert held(opened()).count([5, 715]) == 2


def test_a_withdrawn_result_stays_out_of_a_rounded_sheet(opened):
    opened().tell([{"ph": 4.12345}, {"ph": 5.12345}], [61, 715.4321])
    sheet = opened().evaluated()
    opened().withdraw(sheet.id[1])
    with pytest.warns(UserWarning, match="left out"):
        opened().tell(sheet.round(2))
    assert held(opened()) == [[4.12345, 61]]


@pytest.mark.parametrize("value", [71.5, None])
def test_a_corrected_value_outlasts_the_old_sheet(opened, sheet, value):
    opened().correct(sheet.id[1], value)
    for again in (lambda: opened().tell(sheet), lambda: opened(sheet), lambda: opened(SHEET)):
        with pytest.warns(UserWarning, match="715 for p2-.*corrected"):
            again()
    assert held(opened()) == [[4, 61], [5, value or -1], [6, 58.5]]
    opened().correct(sheet)
    opened().tell(sheet)
    assert held(opened()) == SHEET.to_numpy().tolist()


def test_a_mended_value_is_reported_and_then_entered_only_once(opened, sheet):
    mended = sheet.replace({715: 71.5})
    with pytest.warns(UserWarning, match="715 for p2-.*now 71.5"):
        opened().tell(mended)
    opened().withdraw(sheet.id[1])
    opened().tell(mended)
    opened().tell(sheet)
    assert held(opened()) == [[4, 61], [6, 58.5], [5, 71.5]]


@pytest.mark.parametrize("ph", [8, 4.004])
def test_a_mended_variable_moves_its_result_for_good(opened, sheet, ph):
    mended = sheet.replace({4: ph})
    with pytest.warns(UserWarning, match=f"61 for p1-.*x.ph = {ph}.* in place of 4"):
        opened().tell(mended)
    opened().tell(mended)
    assert held(opened())[0] == [ph, 61]
    if ph == 8:
        with pytest.warns(UserWarning, match="left out"):
            opened().tell(sheet)
        assert held(opened()) == [[8, 61], [5, 715], [6, 58.5]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({4: 8}, "If a variable was mended"),
        ({715: 71.5}, "both are kept"),
        ({715: "failed"}, "kept"),
    ],
)
def test_a_mended_row_without_an_id_is_reported(opened, sheet, change, message):
    with pytest.warns(UserWarning, match=message):
        opened().tell(SHEET.astype(object).replace(change))


def test_known_follows_its_table_but_for_what_was_withdrawn(opened):
    sheet = opened(SHEET).evaluated()
    with pytest.warns(UserWarning, match="x.ph = 8.0 in place of 4.0"):
        assert held(opened(sheet.replace({4: 8})))[0] == [8, 61]
    with pytest.warns(UserWarning, match="x.ph = 4.0 in place of 8.0"):
        opened(sheet).withdraw(sheet.id[1])
    assert held(opened(SHEET)) == [[4, 61], [6, 58.5]]
    with pytest.warns(UserWarning, match="If a variable was mended"):
        opened(SHEET.replace({6: 7}))


def test_a_withdrawn_point_does_not_become_pending_again(opened):
    planned = SHEET.assign(f=[61, None, None])[1:]
    opened().tell(planned, empty="pending")
    with_ids = opened().to_pandas()
    opened().withdraw({"ph": 5})
    opened().tell(planned, empty="pending")
    assert opened().pending == [{"ph": 6}]
    for _ in range(2):  # it was made after all
        opened().tell(with_ids.assign(f=[1, 2]))
    assert held(opened()) == [[5, 1], [6, 2]]


def test_replicates_are_no_corrections(opened, sheet):
    opened().tell(SHEET.assign(f=[62, 71, 59]))
    opened().tell([{"ph": 7, "f": 61}])
    assert len(held(opened())) == 7


def test_only_the_withdrawn_one_of_equal_replicates_stays_out(tmp_path):
    def opened(count):
        return jm.Campaign(NOISY, checkpoint=tmp_path / "a.npz", known=[{"ph": 4, "f": 1}] * count)

    opened(3).withdraw(opened(3).evaluated().id[0])
    assert [len(held(opened(count))) for count in (3, 4)] == [2, 3]


def test_a_file_that_kept_no_withdrawn_results_warns_of_their_ids(
    opened, sheet, tmp_path, monkeypatch
):
    opened().withdraw(sheet.id[1])
    _, values, trees = archives.read(tmp_path / "a.npz")
    del trees["retired"]
    with monkeypatch.context() as earlier:
        earlier.setattr(archives, "FORMAT_VERSION", 3)
        archives.write(tmp_path / "a.npz", values, trees)
    with pytest.warns(UserWarning, match="may bring back.*715"):
        opened().tell(sheet)


def test_a_table_with_no_rows_is_no_results(opened, tmp_path):
    empty = opened().evaluated()
    empty.to_csv(tmp_path / "a.csv")
    empty.to_excel(tmp_path / "a.xlsx")
    for table in (empty, [], tmp_path / "a.csv", tmp_path / "a.xlsx"):
        campaign = opened(table)
        for method in (campaign.tell, campaign.correct, campaign.withdraw):
            method(table)
    campaign.tell([], [])
    assert held(campaign) == []


def test_a_long_rounded_table_answers_the_right_pending_points():
    space = {"a": jm.Real(0, 1), "b": jm.Real(0, 1), "n": jm.Integer(0, 3)}
    campaign = jm.Campaign(jm.Problem(jm.external(None), space))
    draws = np.random.default_rng(0).random((500, 3))
    table = pd.DataFrame({"a": draws[:, 0], "b": draws[:, 1], "n": (4 * draws[:, 2]).astype(int)})
    campaign.tell(table.assign(f=None), empty="pending")
    ids = campaign.to_pandas().id.tolist()
    campaign.tell(table.round(4).assign(f=1.0)[:0:-1])
    assert campaign.evaluated().id.tolist() == ids[:0:-1] and len(campaign.pending) == 1
