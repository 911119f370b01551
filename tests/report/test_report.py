"""report.html and slices.png."""

import base64
import io
import json
import re
import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from selenium.webdriver import Keys

import semc_dask
from semc_dask.cli.main import main
from semc_dask.formats.dragonfly.project import write_project
from semc_dask.formats.volumes.result_file import read_datasets
from semc_dask.report import colours, examples, hemisphere, pattern_views, volume_views
from semc_dask.report.axis import Axis, Units, number
from semc_dask.report.page import write_report
from semc_dask.report.slices import central_slices, draw_slices
from tests import plain

MARKUP = "<img src=x onerror=alert(1)> \"'&amp; {{ 7 * 7 }} <!--<script>"


@pytest.fixture
def data(result):
    return on_own_axes(read_datasets(result))


def on_own_axes(data):
    """Whatever symmetry the particle may seem to have."""
    return with_summary(data, symmetry={"imposed": None, "support": None, "apparent": "C1", "frame": None})


def with_summary(data, **changes):
    return data | {"summary": json.dumps(json.loads(data["summary"]) | changes)}


def show(browser, path):
    browser.get_log("browser")
    browser.get(path.as_uri())
    return lambda selector: browser.find_elements("css selector", selector)


def pixels(address):
    return np.array(Image.open(io.BytesIO(base64.b64decode(address.split(",")[1]))).convert("RGB"))


def first_picture(drawing):
    return pixels(re.search(r'href="(.*?)"', drawing.__html__())[1])


def as_shown(plane, scale, palette=colours.BRIGHTNESS):
    """The colours (row, column) of values (right, up)."""
    return palette[colours.levels(plane, scale)].transpose(1, 0, 2)[::-1]


def test_the_page_leads_with_the_verdict_and_needs_nothing_else(browser, result):
    find, summary = show(browser, result.path.with_name("report.html")), result.summary()
    assert find("h1")[0].text == summary["headline"]
    assert f"{summary['resolution_angstrom']:.1f} Å" in find("dd")[0].text
    text = find("main")[0].text
    for words in (
        "CC½",
        "R-split",
        "Energy per degree",
        "Convergence",
        "coverage",
        "Fluences",
        "|q| (1/Å)",
        "qx (1/Å)",
    ):
        assert words in text
    assert len(find("#shells svg")) == 12 and len(find(".example svg")) >= 6
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert not browser.get_log("browser")

    beside = "const i = new Image(); i.onload = i.onerror = e => arguments[0](e.type); i.src = 'slices.png'"
    assert browser.execute_async_script(beside) == "error"
    assert "Content Security Policy" in browser.get_log("browser")[0]["message"]


@pytest.mark.parametrize("most_reach", [70, 9])
def test_the_slider_shows_the_planes_that_it_names(browser, data, tmp_path, monkeypatch, most_reach):
    monkeypatch.setattr(volume_views, "_MOST_STACK_REACH", most_reach)
    write_report(tmp_path / "report.html", data)
    find, volume = show(browser, tmp_path / "report.html"), np.where(data["inter_weight"] > 0, data["intens"], np.nan)
    middle, scale = len(volume) // 2, central_slices(data["intens"], data["inter_weight"])[1]
    for axis, image in zip((2, 1, 0), find(".slice image"), strict=True):
        np.testing.assert_array_equal(pixels(image.get_attribute("href")), as_shown(volume.take(middle, axis), scale))

    before, stride = find(".slice svg")[0].screenshot_as_png, -(-middle // most_reach)
    find("#slider")[0].send_keys(Keys.LEFT, Keys.LEFT)
    assert find(".slice svg")[0].screenshot_as_png != before
    assert float(find(".slice output")[0].text) == pytest.approx(-2 * stride / 120, rel=0.01)
    for axis, canvas in zip((2, 1, 0), find(".slice canvas"), strict=True):
        plane = volume.take(middle - 2 * stride, axis)[middle % stride :: stride, middle % stride :: stride]
        assert canvas.is_displayed()
        shown = pixels(browser.execute_script("return arguments[0].toDataURL()", canvas))
        np.testing.assert_array_equal(shown, as_shown(plane, scale))
    find("#centre")[0].click()
    assert find(".slice output")[0].text == "0" and not find(".slice canvas")[0].is_displayed()
    assert not browser.get_log("browser")


def test_markup_in_names_stays_text_even_for_one_pattern_in_a_narrow_window(browser, simulation, tmp_path):
    config = write_project(tmp_path / MARKUP, simulation.experiment.detector, 2.0, [simulation.photons.view(0, 1)])
    result = semc_dask.run(config, tmp_path / f"out {MARKUP}", max_bandlimit=5)
    find = show(browser, result.path.with_name("report.html"))
    assert find("#input")[0].text == str(config) and str(config) in browser.title
    assert not find("img:not([src^='data:image/'])")
    assert not result.summary()["density"]["files"] and "too few" in result.summary()["density"]["headline"]
    assert len(find("script:not(#density script)")) == 4  # The slices, and the code of three things.
    assert [item.text for item in find("#warnings li span")] == result.summary()["warnings"]
    assert "no CC½" in find("main")[0].text and len(find("#shells svg")) == 4
    narrow = {"width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", narrow)
    try:
        assert browser.execute_script("return document.documentElement.scrollWidth") <= 360
    finally:
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    assert not browser.get_log("browser")


def test_the_page_stands_with_the_least_that_a_result_holds(browser, data, tmp_path):
    absent = ("harmonics/half", "shells/bandlimit", "shells/alignment", "convergence")
    data = {name: values for name, values in data.items() if not name.startswith(absent)}
    for name in ("intens", "inter_weight", "harmonics/coefficients", "examples/counts", "patterns/fluence"):
        data[name] = 0 * data[name]
    data["patterns/flag"][:] = 2
    nothing = dict.fromkeys(["resolution_voxels", "resolution_angstrom", "voxel_per_angstrom"])
    data = with_summary(data, verdict="unresolved", warnings=[f"</li>{MARKUP}"], input="caf\udce9", **nothing)
    write_report(tmp_path / "report.html", data)
    find = show(browser, tmp_path / "report.html")
    assert find("#verdict.unresolved li span")[0].text == f"</li>{MARKUP}"
    assert "(1/Å)" not in (text := find("body")[0].text) and "|q| (voxels)" in text
    assert not re.search(r"\b(nan|inf|None)\b", text) and not find(".resolution")
    assert not browser.get_log("browser")


def test_a_large_volume_gives_a_small_page(data, tmp_path, rng):
    cube = np.broadcast_to(rng.random((281, 281), np.float32), (281,) * 3)
    write_report(tmp_path / "report.html", data | {"intens": cube, "inter_weight": cube})
    assert (tmp_path / "report.html").stat().st_size < 3e6


def test_the_command_makes_the_same_page_from_the_result_file_and_the_density(result, tmp_path, capsys):
    for name in (result.path.name, "summary.json", *result.summary()["density"]["files"]):
        shutil.copy(result.path.with_name(name), tmp_path / name)
    shutil.copy(result.path, tmp_path / "kept.h5")
    for arguments in ([tmp_path], [tmp_path], [tmp_path / "kept.h5"], [tmp_path, "-o", tmp_path / "new" / "a.html"]):
        assert main(["report", *map(str, arguments)]) == 0
    assert str(tmp_path / "report.html") in capsys.readouterr().out
    for name in ("report.html", "kept.html", "new/a.html"):
        assert (tmp_path / name).read_bytes() == result.path.with_name("report.html").read_bytes()


def test_the_command_refuses_bad_input_and_spares_a_users_file(result, tmp_path, refusal):
    assert "no such file" in refusal("report", tmp_path)
    shutil.copy(result.path, tmp_path)
    (tmp_path / "report.html").write_text("mine")
    assert "--overwrite" in refusal("report", tmp_path)
    assert "ends in .html" in refusal("report", tmp_path, "-o", tmp_path / "intensity.h5", "--overwrite")
    with h5py.File(tmp_path / "intensity.h5", "r+") as file:
        del file["examples"]
    assert "damaged" in refusal("report", tmp_path, "--overwrite")
    assert (tmp_path / "report.html").read_text() == "mine"


def test_drawing_loads_no_slow_library(result, tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "semc_dask", "report", result.path, "-o", tmp_path / "a.html"]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "semc_dask.report.slices" in imports
    assert not re.search(r"\| +(matplotlib|scipy\.(ndimage|spatial|special|interpolate))$", imports, re.MULTILINE)


def test_the_fitted_slices_are_what_the_simulator_drew_from(simulation, data):
    detector = simulation.experiment.detector
    row = int(data["patterns/log_likelihood"][data["examples/pattern"]].argmax())
    pattern, (_, seen, fitted) = data["examples/pattern"][row], examples.compared(data, row, 18)
    expected = simulation.experiment.expected(simulation.quaternions[[pattern]])[0] * simulation.fluence[pattern]
    truth = (expected / detector.correction)[detector.mask < 2]
    assert abs(fitted - truth).sum() < 0.12 * truth.sum()
    assert seen.sum() == pytest.approx(fitted.sum(), rel=0.03)


def test_fine_pixels_are_pooled_and_other_detectors_are_left_out(data):
    x, y = np.mgrid[-15:15:400j, -15:15:400j].reshape(2, -1)
    own = np.tile(x > 0, (3, 1))
    data |= {"examples/q_voxels": np.stack([x, y, 0 * x], 1), "examples/correction": own / 4}
    xy, seen, _ = examples.compared(data | {"examples/counts": 2.0 * own, "examples/background": 0 * own}, 0, 15.5)
    assert len(xy) < 150 * 80 and xy[:, 0].min() > 0
    np.testing.assert_allclose(seen, 8)


def test_pixels_on_rings_are_painted_where_they_lie_and_gaps_stay_open():
    rings = [radius * np.exp(2j * np.pi * np.arange(6 * radius) / (6 * radius)) for radius in range(4, 30)]
    points = np.concatenate(rings)
    points = points[abs(points.imag - 10) > 2]
    nearest = examples.nearest_points(np.stack([points.real, points.imag], 1), 30)
    x, y = (np.indices(nearest.shape) + 0.5) * 60 / len(nearest) - 30
    places = x + 1j * y
    assert (nearest[(abs(places) > 4) & (abs(places) < 29) & (abs(y - 10) > 3)] >= 0).all()
    assert (nearest[(abs(places) < 2.5) | (abs(y - 10) < 1)] == -1).all()
    assert abs(points[nearest] - places)[nearest >= 0].max() < 1.2


def test_a_shell_map_shows_each_direction_where_its_labels_say(data):
    summary = json.loads(data["summary"])
    shells = volume_views.shell_maps(data, summary, Units(None))
    radius = float(shells["names"][2].split()[2])
    sphere = data["harmonics/coefficients"][abs(data["harmonics/radius_voxels"] - radius).argmin()]
    image = first_picture(shells["rows"]["All patterns"][2])[4::9, 4::9]
    down, x = np.mgrid[4:180:9, 4:180:9] / 90 + 1 / 180 - 1
    inside, stretch = x**2 + down**2 < 1, np.sqrt(2 - x**2 - down**2)
    directions = np.stack([x * stretch, -down * stretch, 1 - x**2 - down**2], -1)[inside]
    shown = abs(image[inside][:, None].astype(int) - colours.DEVIATION[1:]).sum(-1).argmin(1)
    low, _, high = map(float, re.findall(r">([\d.]+)</text>", shells["bar"].__html__()))
    relative = np.clip(plain.evaluate(sphere, directions) * np.sqrt(4 * np.pi) / sphere[0, 0].real, low, high)
    np.testing.assert_allclose(low * (high / low) ** (shown / 254), relative, rtol=0.1)


def test_the_coverage_map_is_flat_for_even_orientations_and_points_at_a_preferred_beam(rng):
    def image(quaternions):
        data = {"patterns/quaternions": quaternions, "patterns/flag": np.zeros(len(quaternions))}
        return first_picture(pattern_views.coverage(data, {"symmetry": {"imposed": None}})["map"]).astype(int)

    assert abs(image(rng.normal(size=(250_000, 4))) - colours.DEVIATION[128]).mean() < 15
    # A particle turned by -60 degrees about y has the beam at +60 degrees, towards its own +x.
    turned = [np.cos(np.pi / 6), 0, -np.sin(np.pi / 6), 0] + 0.02 * rng.normal(size=(5000, 4))
    crowded = (image(turned) == colours.DEVIATION[255]).all(-1)[::-1].T
    polar, azimuth = np.degrees([angle[crowded].mean() for angle in hemisphere.angles()])
    assert polar == pytest.approx(60, abs=8) and azimuth == pytest.approx(0, abs=8)


@given(st.floats(1e-9, 1e9), st.floats(1.05, 1e7), st.booleans())
def test_every_axis_has_a_few_ticks_that_differ(low, factor, log):
    axis = Axis(low, low * max(factor, 10), "", log=True) if log else Axis(low, low * factor, "")
    ticks = axis.ticks()
    assert 2 <= len(ticks) <= 9 and (np.diff(axis.share(ticks)) > 0.05).all()
    np.testing.assert_allclose([float(number(tick).replace(",", "")) for tick in ticks], ticks, rtol=1e-9)


def test_the_picture_puts_qx_to_the_right_and_qy_up(tmp_path):
    volume = np.full((5, 5, 5), 0.01)
    volume[4, 3, 2] = 1
    draw_slices(tmp_path / "slices.png", volume, np.ones_like(volume), None)
    image = np.array(Image.open(tmp_path / "slices.png"))[:, :500]
    dark, bright = (np.argwhere((image == colours.BRIGHTNESS[level]).all(-1)) for level in (1, 255))
    corner = dark.min(0)
    np.testing.assert_allclose((bright.mean(0) - corner) / (dark.max(0) - corner), [0.3, 0.9], atol=0.01)
