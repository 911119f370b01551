"""`semc report --paper`."""

import csv
import json
import re
import shutil

import pytest

from semc_dask.cli.main import main
from semc_dask.formats.volumes.result_file import read_datasets
from semc_dask.report import paper
from tests.report.test_logbook import mixture
from tests.report.test_report import with_summary


def table_of(content):
    return {name: values for name, *values in csv.reader(content.decode("utf-8-sig").splitlines())}


def methods_of(content):
    return " ".join(content.decode().split())


def test_every_curve_of_the_report_is_written_with_a_table_and_methods_of_this_run(result, tmp_path, capsys, refusal):
    command, summary = ["report", str(result.path.parent), "--paper", "-o", str(tmp_path)], result.summary()
    assert main(command) == main(command) == 0 and "--starts 100" in capsys.readouterr().out
    offered = re.findall(r'download="(.*?)"', result.path.with_name("report.html").read_text(encoding="utf-8"))
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(
        [*offered, "table.csv", "table.tex", "methods.txt"]
    )

    table, methods = (
        table_of((tmp_path / "table.csv").read_bytes()),
        methods_of((tmp_path / "methods.txt").read_bytes()),
    )
    stated, used = f"{summary['resolution_angstrom']:.1f} Å", f"{summary['patterns']['used']:,}"
    assert table["Resolution of the intensity (CC½ of the filtered halves = 0.5)"] == [stated]
    last = summary["radius_voxels"].index(int(summary["resolution_voxels"]))
    assert table["R-split, mean (last shell)"][0].endswith(f"({summary['r_split'][last]:.2f})")
    assert table["Patterns used"] == [used] and "Resolution by the plain PRTF at 1/e" not in table
    assert f"out to {stated}, the edge" in methods and "1,200 patterns" in methods and "half-bit" in methods
    assert f"Patterns used & {used} \\\\" in (tmp_path / "table.tex").read_text(encoding="utf-8")

    (tmp_path / "methods.txt").write_text("edited")
    assert "--overwrite" in refusal(*command) and (tmp_path / "methods.txt").read_text() == "edited"
    assert "is a file" in refusal(*command[:-1], tmp_path / "table.csv")
    assert main([*command, "--overwrite"]) == 0 and (tmp_path / "methods.txt").stat().st_size > 500


def test_enough_starts_give_the_plain_prtf_at_one_over_e(result, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("semc_dask.phasing.thresholds.ENOUGH_STARTS", result.summary()["density"]["starts"])
    shutil.copytree(result.path.parent, tmp_path / "out")
    assert main(["report", str(tmp_path / "out"), "--paper"]) == 0 and "--starts" not in capsys.readouterr().out
    assert "stayed above 1/e out to" in methods_of((tmp_path / "out/paper/methods.txt").read_bytes())
    assert "plain PRTF" in (tmp_path / "out/paper/prtf.csv").read_text(encoding="utf-8")


def test_each_class_has_a_column_and_a_paragraph_and_warnings_are_not_lost(result):
    files = paper.write_up(mixture(read_datasets(result), {"patterns": 77, "warnings": ["Look out."]}, {"files": []}))
    table, methods = table_of(files["table.csv"]), methods_of(files["methods.txt"])
    assert table["Patterns used"][1] == "77" and table["Verdict on the density"] == ["resolved", ""]
    assert "Class 1 had 77 patterns" in methods and "Look out." in methods and methods.count("Phases were") == 1


@pytest.mark.parametrize(("verdict", "words"), [("unresolved", "did not agree"), ("unchecked", "was not checked")])
def test_the_methods_claim_no_resolution_that_the_run_lacks(result, verdict, words):
    data = read_datasets(result)
    nothing = dict.fromkeys(("resolution_voxels", "resolution_angstrom", "voxel_per_angstrom"))
    density = json.loads(data["summary"])["density"] | {"files": []}
    methods = methods_of(paper.write_up(with_summary(data, verdict=verdict, density=density, **nothing))["methods.txt"])
    assert words in methods and not re.search("Å|None|Phases", methods)
