"""The scripts in workflows/, at toy sizes. What they time is not judged here."""

import json
import re
import runpy
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from tests import structures

WORKFLOWS = Path(__file__).parents[1] / "workflows"


@pytest.mark.parametrize("script", sorted(WORKFLOWS.glob("*.py")), ids=lambda path: path.name)
def test_a_script_imports(script, monkeypatch):
    monkeypatch.syspath_prepend(WORKFLOWS)
    assert runpy.run_path(str(script))["__doc__"]


def test_the_inner_loop_is_counted(result, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["inner_loop.py", str(result.path.parent)])
    runpy.run_path(str(WORKFLOWS / "inner_loop.py"), run_name="__main__")
    rates = json.loads(capsys.readouterr().out)
    assert list(rates) == ["7", "15", "23"]
    assert all(rate["gflops"] > 0 and abs(rate["dropped"]) < 0.01 for rate in rates.values())


@pytest.mark.slow
@pytest.mark.lengthy
def test_every_part_of_the_benchmark_prints_its_tables():
    command = [sys.executable, WORKFLOWS / "benchmark.py", "--quick", "--seeds", "1"]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    rows = re.findall(r"^\|(?:---\|)+\n(.*)", run.stdout, re.MULTILINE)
    assert len(rows) == run.stdout.count("\n## ") >= 16
    assert all(re.search(r"\d", row) and "nan" not in row for row in rows)


@pytest.mark.slow
def test_every_figure_is_drawn_and_the_default_beats_the_baseline(tmp_path, monkeypatch):
    (tmp_path / "atoms.pdb").write_text(structures.pdb_text(1.5 * structures.POSITIONS, occupancies=[30] * 40))
    monkeypatch.syspath_prepend(WORKFLOWS)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["paper.py", "atoms.pdb", "-o", "out", "--quick", "--workers", "1"])
    workflow = runpy.run_path(str(WORKFLOWS / "paper.py"))
    assert workflow["main"]() == 0
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == sorted(workflow["OUTPUTS"])
    *_, default, featureless = json.loads((tmp_path / "out" / "table.json").read_text())["table"]
    assert default["theoretical"][0] < 0.5 * featureless["theoretical"][0]
    assert workflow["main"]() == 2


def test_thin_and_thick_shells_are_drawn_side_by_side(tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(WORKFLOWS)
    monkeypatch.setattr("sys.argv", ["thin_shells.py", str(tmp_path / "shells.png"), "--quick"])
    runpy.run_path(str(WORKFLOWS / "thin_shells.py"), run_name="__main__")
    thick, _, chain = map(float, re.findall(r"mean correlation (\S+)", capsys.readouterr().out))
    assert thick > max(chain, 0.9) and (tmp_path / "shells.png").stat().st_size


def test_a_random_trial_is_judged_against_the_true_orientations(tmp_path):
    trials = runpy.run_path(str(WORKFLOWS / "trials.py"))
    descriptions = [trials["draw"](seed).description for seed in (14, *range(20))]
    assert len(set(descriptions)) == 20 and all(flaw in "".join(descriptions) for flaw in trials["FLAWS"])
    outcome = trials["carry_out"](trials["draw"](14), 14, tmp_path, 1)
    ((found, known),) = outcome.scores
    assert outcome.is_right and known.mean_correlation > 0.97
    assert not outcome._replace(n_classes=2).is_right
    assert not outcome._replace(scores=[(replace(found, r_factor=known.r_factor + 0.06), known)]).is_right
