"""workflows/paper.py, on a toy experiment."""

import json
import runpy
from pathlib import Path

from tests import structures

WORKFLOWS = Path(__file__).parents[1] / "workflows"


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
