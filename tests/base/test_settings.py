import jax
import numpy as np
import pytest

import jaxmeta as jm
from jaxmeta.base.settings import build
from jaxmeta.files import text as textfiles


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"population": 3}, "at least 4"),
        ({"population": 10.5}, "population must be a whole number"),
        ({"population": True}, "population must be a whole number"),
        ({"scale": float("nan")}, "scale must be"),
        ({"scale": "0.5"}, "scale must be a number"),
        ({"scale": None}, "scale must be a number"),
        ({"crossover_rate": 1.5}, "between 0 and 1, got 1.5"),
        ({"force_crossover": "no"}, "true or false"),
        ({"strategy": "rand/1/bim"}, "did you mean 'rand/1/bin'"),
        ({"constraints": "penalti"}, "did you mean 'Penalty'"),
        ({"constraints": jm.Penalty}, "must be an instance"),
        ({"constraints": {"weight": 1}}, "needs a key use"),
        ({"constraints": {"use": "Penalty", "wieght": 1}}, "did you mean 'weight'"),
        ({"constraints": {"use": "EpsilonConstraint", "level": 0.1}}, "optax schedule"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(jm.InputError, match=message):
        jm.DE(**settings)


def test_other_spellings_mean_the_same():
    loose = jm.DE(1e2, "BEST/1/bin", np.float32(0.5), constraints={"Use": "penalty", "Weight": 3})
    assert loose == jm.DE(100, "best/1/bin", 0.5, constraints=jm.Penalty(3.0))
    assert type(loose.population) is int


def test_numbers_are_leaves_and_shapes_are_structure():
    leaves, structure = jax.tree.flatten(jm.DE(scale=0.3, constraints=jm.Penalty(7)))
    assert leaves == [0.3, 0.9, 7]
    assert structure == jax.tree.structure(jm.DE(constraints="Penalty"))
    assert structure != jax.tree.structure(jm.DE(population=9, constraints="Penalty"))


def test_replace_reaches_nested_settings_and_checks_them():
    algorithm = jm.DE(constraints="Penalty")
    assert algorithm.replace(**{"constraints.weight": 2}).constraints.weight == 2
    with pytest.raises(jm.InputError, match="crossover_rate"):
        algorithm.replace(crossover_rate=2)
    with pytest.raises(jm.InputError, match="is no setting"):
        algorithm.replace(**{"scale.weight": 2})


def test_a_description_builds_the_same_algorithm():
    level = {"use": "linear_schedule", "init_value": 4, "end_value": 0, "transition_steps": 8}
    algorithm = jm.DE(scale=0.2, constraints=jm.EpsilonConstraint(level=level))
    again = build(jm.Algorithm, algorithm.describe(), "algorithm")
    assert jax.tree.flatten(again) == jax.tree.flatten(algorithm)
    assert again.constraints.level(2) == 3


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_text_is_the_same_in_every_encoding(tmp_path, encoding):
    (tmp_path / "a").write_bytes("a = 日本\r\nb\rc\n".encode(encoding))
    assert textfiles.read_text(tmp_path / "a") == "a = 日本\nb\nc\n"


@pytest.mark.parametrize(
    ("encoding", "texts"),
    [
        ("cp932", ["コスト,質量", '"球"', "テスト", "# 表の比較", "ｺｽﾄ", "提案手法A"]),
        ("cp1252", ["Größe", "éléments", "it’s", "“a” – b", "função", "µm, °C", "Coût (€)"]),
    ],
)
def test_a_code_page_is_told_from_the_text(tmp_path, encoding, texts):
    for text in texts:
        (tmp_path / "a").write_bytes(text.encode(encoding))
        assert textfiles.read_text(tmp_path / "a") == text


def test_unreadable_text_names_the_file(tmp_path, monkeypatch):
    path = tmp_path / "study.toml"
    with pytest.raises(jm.InputError, match=r"cannot read .*study\.toml"):
        textfiles.read_text(path)
    path.write_bytes("a\nbé\n".encode("latin-1"))
    with pytest.raises(jm.InputError, match=r"study\.toml, line 2"):
        textfiles.read_text(path, "utf-8")
    with pytest.raises(jm.InputError, match="encoding must be a name"):
        textfiles.read_text(path, "western")
    path.write_bytes('label = "表"'.encode("cp932"))
    with pytest.raises(jm.InputError, match=r"line 1: .* its encoding cannot be told"):
        textfiles.read_text(path)
    assert "表" in textfiles.read_text(path, "cp932")
    monkeypatch.setattr(textfiles, "MAX_BYTES", 2)
    with pytest.raises(jm.InputError, match="larger than the limit"):
        textfiles.read_text(path)
