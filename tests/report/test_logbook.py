"""The report as a logbook entry: one answer for all classes, the run's facts, and what the pointer does."""

import base64
import csv
import io
import json
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin

import semc_dask
from semc_dask.formats.volumes.result_file import read_datasets
from semc_dask.model.cube import assemble
from semc_dask.model.intensity import Intensity
from semc_dask.reconstruct import outcome
from semc_dask.report import density_views, findings, next_steps, volume_views
from semc_dask.report.axis import Units
from semc_dask.report.page import write_report
from semc_dask.report.slices import central_slices
from semc_dask.sphere import groups, harmonics
from semc_dask.store.reading import Store
from tests.report.test_report import MARKUP, first_picture, on_own_axes, pixels, show, with_summary
from tests.slurm import until

FAINT = "Most patterns are too faint to be oriented."


@pytest.fixture
def data(result):
    return on_own_axes(read_datasets(result))


@pytest.fixture
def page(browser, tmp_path):
    def opened(data):
        write_report(tmp_path / "report.html", data)
        return show(browser, tmp_path / "report.html")

    yield opened
    assert not [line for line in browser.get_log("browser") if "getImageData" not in line["message"]]


def mixture(data, of_class=None, of_density=None):
    """With a class 1 that is class 0 again, but for some changes to its entries."""
    summary = json.loads(data["summary"])
    first = summary["classes"][0] | {"share": 0.5}
    density = summary["density"] | {"files": ["density_class1.mrc"]} | (of_density or {})
    second = {f"classes/1/{name}": values for name, values in data.items() if not name.startswith("patterns/")}
    return with_summary(data | second, classes=[first, first | (of_class or {})], class_densities=[density])


def tone(element):
    return element.get_attribute("class").split()[-1]


def test_the_first_screen_speaks_for_all_classes_and_each_has_its_curves_surface_and_files(page, data):
    doubt = {"verdict": "doubtful", "headline": "It is doubtful.", "warnings": [FAINT]}
    find = page(mixture(data, doubt | {"resolution_voxels": 12}, doubt | {"warnings": [MARKUP]}))
    assert tone(find("#verdict")[0]) == "doubtful" and "1 is resolved and 1 is doubtful" in find("h1")[0].text
    assert "no warnings" not in find("header")[0].text and "10.0 Å class 1" in find("dd")[0].text
    for boxes in (find("header .verdict"), find("#classes .verdict")):
        assert [tone(box) for box in boxes] == ["resolved", "resolved", "doubtful", "doubtful"]
    assert [item.text for item in find("header li span")] == [FAINT, MARKUP]
    assert next_steps.STEPS["too faint to be oriented"] in find("header li em")[0].text
    left, right = (canvas.rect for canvas in find("#classes .surface canvas"))
    assert left["y"] == right["y"] and left["x"] + left["width"] <= right["x"]
    links = [link.get_dom_attribute("href") for link in find("#classes table a")]
    assert links == ["intensity.mrc", "density.mrc", "intensity_class1.mrc", "density_class1.mrc"]
    saved = {link.get_attribute("download") for link in find("#classes .save a")}
    assert {f"{name}_class_{k}.csv" for name in ("fsc_of_the_halves", "mean_intensity") for k in (0, 1)} <= saved


def test_a_mixture_is_green_only_if_every_density_is_and_a_shared_warning_stands_once(data):
    def whole(*changes):
        return findings.sum_up(json.loads(mixture(data, *changes)["summary"]))

    assert whole()["verdict"] == "resolved" and whole(None, {"verdict": "doubtful"})["verdict"] == "doubtful"
    assert whole({"verdict": "unresolved"})["verdict"] == "unresolved"
    summary = json.loads(mixture(data, {"warnings": ["both", "second"]})["summary"])
    summary["classes"][0]["warnings"], summary["warnings"] = ["first", "both"], ["first", "both", "neither"]
    found = findings.sum_up(summary)
    assert found["warnings"] == ["both", "neither"]
    assert [part["warnings"] for part in found["parts"]] == [["first"], [], ["second"], []]


def test_an_earlier_release_s_result_gets_one_resolution_and_no_figure_under_a_wrong_name(page, data):
    summary = json.loads(data["summary"])
    stated, corners = summary["resolution_angstrom"], summary.pop("corner_resolution_angstrom")
    summary |= {"resolution_voxels": summary.pop("corner_resolution_voxels"), "resolution_angstrom": corners}
    del summary["photons_per_pattern"], summary["density"]["plain_prtf"], summary["density"]["half_bit"]
    find = page(data | {"summary": json.dumps(summary)})
    assert find("dd b")[0].text == f"{stated:.1f} Å" and f"{corners:.1f}" not in find("header")[0].text
    text = find("main")[0].text
    assert "in the corners of the detector" in text and "half-bit" in text and "R-split" not in text


def test_the_logbook_has_the_facts_and_the_contents_lead_to_every_section(page, data):
    count, example = len(data["patterns/flag"]), data["examples/pattern"][0]
    numbers = {"file": np.ones(count, int), "index": np.arange(count) + 7, "train": np.full(count, 99)}
    data |= {f"patterns/{name}": values for name, values in (numbers | {"cell": np.full(count, -1)}).items()}
    changes = {
        "command": f"semc run {MARKUP}",
        "recording": {"photon_energy_ev": 6199.21, "distance_mm": 705.0, "pixel_size_mm": 0.2, "selection": "odd only"},
        "photons_per_pattern": {"particle": 300, "background": 100},
        "kept": {"folder": "look", "classes": [0, 2]},
        "absolute": {"mean_fluence_per_um2": 3e11},
        "quadrants": {"advice": "Move them."},
        "density": json.loads(data["summary"])["density"] | {"peak_electrons_per_angstrom3": 0.43},
    }
    find = page(with_summary(data | {"files": np.array([b"/a/r1.cxi", b"/a/r2.cxi"])}, **changes))
    text = find("#logbook")[0].text
    for words in (MARKUP, "6,199 eV, or 2 Å", "705 mm", "200 µm", "300.0", "25%", "odd only", "0, 2 of look", "3e+11"):
        assert words in text
    assert "Move them." in text and "0.43 electrons/Å³" in find("#density")[0].text
    assert f"Pattern {example} (r2.cxi, index {example + 7}, train 99)" in find("main")[0].text
    anchors = [link.get_dom_attribute("href") for link in find("nav a")]
    assert len(anchors) == len(find("h2")) and all(len(find(anchor)) == 1 for anchor in anchors)


@pytest.mark.parametrize(("distance", "lengths"), [("150", (150, 0.2)), ("unknown", (None, None))])
def test_a_config_s_distance_and_pixel_are_recorded_beside_its_detector_file(project, tmp_path, distance, lengths):
    project.write_text(project.read_text().replace("[parameters]", f"[parameters]\ndetd = {distance}\npixsize = 0.2"))
    recording = Store.open(semc_dask.import_patterns(project, tmp_path / "a.zarr")).recording
    assert (recording.distance_mm, recording.pixel_size_mm) == lengths


def point_at(browser, chart, across, up):
    """Move the pointer to shares of a chart's axes, and return the lines that appear."""
    browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", chart)
    browser.execute_async_script("requestAnimationFrame(() => requestAnimationFrame(arguments[0]))")
    left, top, width, height = json.loads(chart.get_attribute("data-facts"))["box"]
    _, _, whole_width, whole_height = map(float, chart.get_dom_attribute("viewBox").split())
    zoom = chart.rect["width"] / whole_width
    x, y = left + across * width - whole_width / 2, top + (1 - up) * height - whole_height / 2
    ActionChains(browser, 0).move_to_element_with_offset(chart, round(zoom * x), round(zoom * y)).perform()
    return dict(line.split(": ") for line in browser.find_element("id", "pointer").text.splitlines())


def test_the_pointer_reads_curves_and_slices_and_each_curve_can_be_saved(browser, page, data):
    find, summary = page(data), json.loads(data["summary"])
    (chart,), at = find("svg[aria-label^='plain CC']"), summary["radius_voxels"].index(12)
    shown = point_at(browser, chart, 12 / data["harmonics/radius_voxels"][-1], 0.5)
    assert shown["|q| (1/Å)"] == "0.1, which is 10 Å"
    assert [float(shown[name]) for name in ("plain CC½", "R-split")] == pytest.approx(
        [summary[name][at] for name in ("plain_cc_half", "r_split")], rel=1e-3
    )
    under, over = (line.value_of_css_property("stroke-dasharray") for line in find("[aria-label^='plain CC'] .curve"))
    assert under == "none" != over
    size = len(data["intens"])
    shown = point_at(browser, find(".slice svg")[0], 0.5 + 8 / size, 0.5 - 3 / size)
    value = data["intens"][size // 2 + 8, size // 2 - 3, size // 2]
    assert float(shown["photons per pixel"]) == pytest.approx(value, rel=0.08)
    assert not point_at(browser, chart, -0.1, 0.5)

    assert len(find(".save")) == len(find("figure:has(.curve, .dots, path[fill])")) > 10
    saved = {link.get_attribute("download"): link.get_attribute("href") for link in find(".save a")}
    picture, table = (
        base64.b64decode(saved[f"agreement_of_the_unfiltered_merges.{kind}"].split(",")[1]) for kind in ("svg", "csv")
    )
    assert "R-split" in [each.text for each in ElementTree.fromstring(picture).iterfind("{*}text")]
    row = list(csv.DictReader(io.StringIO(table.decode("utf-8-sig"))))[at]
    assert (float(row["resolution (Å)"]), float(row["R-split"])) == (10, summary["r_split"][at])


def test_the_surface_zooms_with_its_scale_bar_and_resets(browser, page, data):
    find = page(data)
    (canvas,), (bar,) = find(".surface canvas"), find(".scale")

    def measured():
        """The particle's width in pixels, and in Å by the bar."""
        browser.execute_async_script("requestAnimationFrame(() => requestAnimationFrame(arguments[0]))")
        columns = pixels(browser.execute_script("return arguments[0].toDataURL()", canvas)).any((0, 2))
        width = np.ptp(np.flatnonzero(columns)) / len(columns) * canvas.rect["width"]
        return width, width / bar.rect["width"] * float(bar.text.removesuffix(" Å"))

    first, level = measured(), float(find(".surface input")[0].get_attribute("value"))
    right = json.loads(find(".surface script")[0].get_attribute("data-facts"))["view"][0]
    voxel_angstrom = json.loads(data["summary"])["density"]["voxel_angstrom"]
    assert 0 <= first[1] / voxel_angstrom - np.ptp(np.argwhere(data["density"] >= level) @ right) + 0.5 < 2
    for _ in range(2):
        find("button[name=out]")[0].click()
    assert measured() == pytest.approx((0.64 * first[0], first[1]), rel=0.03)
    canvas.send_keys("+")
    ActionChains(browser, 0).scroll_from_origin(ScrollOrigin.from_element(canvas), 0, -100).perform()
    until(lambda: measured()[0] == pytest.approx(0.88 * first[0], rel=0.03))
    canvas.send_keys(Keys.ARROW_UP * 3)
    find(".surface input")[0].send_keys(Keys.PAGE_UP)
    find("button[name=reset]")[0].click()
    assert measured() == first


def test_slices_follow_the_axes_of_a_symmetry_that_was_found(browser, page, data, stored, rng):
    radii, summary = data["harmonics/radius_voxels"], json.loads(data["summary"])
    shell = harmonics.flat(1, 9) + 0.3 * groups.symmetrised(harmonics.random_coefficients(1, 9, rng), "D4")
    turned = Intensity(radii, shell.repeat(len(radii), 0)).turned(Rotation.random(random_state=1).as_matrix())
    summary["symmetry"]["apparent"] = "D4"
    frame = outcome._symmetry_frame(turned, Store.open(stored).geometry, summary)
    data = with_summary(data, symmetry=summary["symmetry"] | {"frame": frame})
    data["intens"] = assemble(turned, len(data["intens"]))

    def asymmetry(plane):
        return np.nanmean(abs(plane - np.rot90(plane))) / np.nanstd(plane)

    assert asymmetry(central_slices(data["intens"], data["inter_weight"])[0][0]) > 0.5
    assert asymmetry(volume_views.cut_planes(data, np.array(frame))[0][0]) < 0.15
    # A density with the same symmetry.
    places = np.linalg.norm(np.indices(data["intens"].shape) - len(data["intens"]) // 2, axis=0)
    density = data["intens"] / data["intens"].max() * (abs(places - 11) < 4)
    cut = density_views.views(density, summary["density"], Units(None), np.array(frame))["slices"][0][0]
    assert asymmetry(first_picture(cut).sum(-1, float)) < 0.15

    find = page(data)
    assert "qz\N{PRIME}" in find(".slice figcaption")[0].text and "apparent symmetry, D4" in find("main")[0].text
    find("#slider")[0].send_keys(Keys.RIGHT * 5)
    moved = pixels(browser.execute_script("return arguments[0].toDataURL()", find(".slice canvas")[0]))
    moved = moved.sum(-1, float)
    assert asymmetry(moved[12:-12, 12:-12]) < 0.2
