"""What can be checked without a kernel. `make notebooks` executes them all."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import jaxmeta as jm

FOLDER = Path(__file__).parents[1] / "notebooks"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
BUDGET = {"trials": 8, "evaluations": 3000}


def read(path):
    return json.loads(path.read_text(encoding="utf-8"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_compiles_and_is_stored_with_its_pictures(path):
    notebook = read(path)
    assert notebook["nbformat"] == 4
    assert notebook["metadata"]["kernelspec"]["name"] == "python3"
    outputs = [output for cell in notebook["cells"] for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(o["output_type"] == "error" or o.get("name") == "stderr" for o in outputs)
    for cell in notebook["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "code":
            compile(source, f"{path.name}:{cell['id']}", "exec")
            assert cell["execution_count"] is not None
        else:
            for link in re.findall(r"\]\(([^):]+)\)", source):
                assert (FOLDER / link).exists()


@pytest.fixture(scope="module")
def algorithm():
    cells = read(FOLDER / "06-your-own-algorithm.ipynb")["cells"]
    (cell,) = (cell for cell in cells if "algorithm" in cell["metadata"].get("tags", []))
    namespace = {"__name__": "__main__"}  # as in a kernel
    exec("".join(cell["source"]), namespace)
    return namespace["CrossEntropy"]()


@pytest.fixture(scope="module")
def problem():
    return jm.suites.sphere(5, shift=True)


@pytest.mark.slow
def test_own_algorithm_keeps_the_contract(algorithm):
    jm.testing.check_algorithm(algorithm)


def test_own_algorithm_runs(algorithm, problem):
    result = jm.run(problem, algorithm, **BUDGET)
    assert result.algorithm == "CrossEntropy"
    np.testing.assert_allclose(result.x - problem.data["optimum"], 0, atol=0.1)


def test_own_algorithm_beats_its_copy_that_never_learns(algorithm, problem):
    contenders = {"frozen": algorithm.replace(learning_rate=0.0), "learning": algorithm}
    tests = jm.compare(problem, contenders, **BUDGET).significance()
    assert tests["outcome"].tolist() == ["win"]


def test_own_algorithm_is_tuned_over_its_declared_ranges(algorithm, problem):
    pytest.importorskip("optuna")
    slow = algorithm.replace(learning_rate=0.05)
    tuned = jm.tune(problem, slow, candidates=16, fresh_trials=8, **BUDGET)
    assert tuned.settings.keys() == {"elite_share", "learning_rate"}
    assert tuned.score < tuned.untuned_score
