"""The report's section on what varies from shot to shot."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest

from semc_dask.formats.volumes.result_file import inverted, read_datasets
from semc_dask.model import beam_directions
from semc_dask.report import colours, effect_views, examples, hemisphere
from semc_dask.report.axis import Units
from semc_dask.report.page import write_report
from semc_dask.simulate.shots import Shots, Variation
from tests.report.test_report import MARKUP, first_picture, show, with_summary

TITLES = ["Sizes", "Beam centres", "Beam centre through the run", "Background", "Strength of the background"]
TITLES += ["Preferred views", "Resolution by direction"]
LEARNT = {"size_spread": 0.06, "centre_offset_pixels": [1.0, -0.5], "centre_spread_pixels": 0.3}
LEARNT |= {"background_share": 0.4, "preferred_share": 0.7}


@pytest.fixture
def varied(result, rng):
    """A result with every effect. Its background is bright at qx > 0, and its beams lie 60 degrees from z towards x."""
    data = read_datasets(result)
    count, q_voxels = len(data["patterns/flag"]), data["examples/q_voxels"]
    beams = [np.sin(np.pi / 3), 0, 0.5] + 0.05 * rng.normal(size=(500, 3))
    data |= {
        "patterns/size": rng.normal(1, 0.06, count),
        "patterns/centre": rng.normal([1, -0.5], 0.3, (count, 2)),
        "patterns/background": rng.normal(1, 0.2, count),
        "effects/pixel_voxels": np.array(1.0),
        "effects/q_voxels": q_voxels,
        "effects/background": np.where(q_voxels[:, 0] > 0, 1, 0.01) * data["examples/correction"][0],
        "effects/directions": beam_directions.density(beams / np.linalg.norm(beams, axis=1)[:, None], "C1")[0],
    }
    return with_summary(
        data,
        effects=LEARNT,
        fit={"excess": 0.2, "error": 0.01, "lacking": ["size"]},
        verdict="doubtful",
        beam_centre={"center_pixels": None, "advice": MARKUP},
        directional={"directions": np.eye(3).tolist(), "resolution_voxels": [0, 8, 30]},
    )


def test_each_effect_has_its_plot_and_the_test_of_fit_is_in_words(browser, varied, tmp_path):
    write_report(tmp_path / "report.html", varied)
    find = show(browser, tmp_path / "report.html")
    assert [title.text for title in find("#effects h3")] == TITLES
    assert find("#beam-centre")[0].text == MARKUP
    assert "20.0% ± 1.0%" in find("#fit")[0].text and "a spread of sizes, which the model" in find("#fit")[0].text
    text = find("#effects")[0].text
    assert all(words in text for words in ("6.0%", "(+1.00, -0.50)", "0.30 pixels", "40%", "70%", "on nothing"))
    assert not re.search(r"\b(nan|inf|None)\b", text) and not browser.get_log("browser")


def test_the_maps_show_things_where_they_are(varied):
    views = effect_views.views(varied, json.loads(varied["summary"]), Units(None))
    bright = (first_picture(views["background"]["map"]) == colours.BRIGHTNESS[255]).all(-1)
    assert bright[:, 160:].mean() > 0.7 and not bright[:, :150].any()

    crowded = (first_picture(views["directions"]["map"]) == colours.DEVIATION[255]).all(-1)[::-1].T
    polar, azimuth = np.degrees([angle[1::3, 1::3][crowded].mean() for angle in hemisphere.angles()])
    assert (polar, azimuth) == pytest.approx((60, 0), abs=4)

    by_direction = first_picture(views["directional"]["map"])
    np.testing.assert_array_equal(by_direction[[90, 90], [90, 175]], colours.BRIGHTNESS[[255, 1]])

    chart = views["centres"]
    left, top, width, height = chart.box
    x, y = map(float, re.findall(r'd="M([\d.]+) ([\d.]+)h0"', chart.__html__())[-1])
    assert (x - left - width / 2) / (y - top - height / 2) == pytest.approx(2, rel=0.02) and x > left + width / 2


def test_a_result_with_no_pattern_in_use_still_has_its_page(varied, tmp_path):
    write_report(tmp_path / "report.html", varied | {"patterns/flag": varied["patterns/flag"] * 0 + 2})
    assert "<h3>Background</h3>" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_result_of_the_first_release_has_no_such_section(result, tmp_path):
    data, later = read_datasets(result), ("effects", "fit", "beam_centre", "directional", "plain_cc_half")
    summary = {key: value for key, value in json.loads(data["summary"]).items() if key not in later}
    data = {name: each for name, each in data.items() if not re.match("patterns/(size|centre|background)", name)}
    write_report(tmp_path / "report.html", data | {"summary": json.dumps(summary)})
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert 'id="effects"' not in page and 'class="example"' in page


def test_a_fitted_pattern_has_its_shots_size_and_centre(simulation, varied):
    """The volume is the truth, and a pixel is half a voxel."""
    experiment = replace(simulation.experiment, variation=Variation(0.03, (1, 1)))
    detector, pattern = experiment.detector, varied["examples/pattern"][0]
    values = {"fluence": [2], "size": [0.9], "centre_voxels": [[1, -0.5]]}
    shot = replace(Shots.alike(simulation.quaternions[:1]), **{name: np.array(each) for name, each in values.items()})
    varied |= {"intens": (truth := experiment.truth()), "inter_weight": truth * 0 + 1, "effects/pixel_voxels": 0.5}
    for name, value in (("quaternions", inverted(shot.quaternion)), ("fluence", 2), ("size", 0.9), ("centre", [2, -1])):
        varied[f"patterns/{name}"][pattern] = value
    wanted = (experiment.means(shot)[0] / detector.correction)[detector.mask < 2]
    assert abs(examples.compared(varied, 0, 18)[2] - wanted).sum() < 0.05 * wanted.sum()
