"""Detector units become the photons that gave them."""

import math

import numpy as np
import pytest

import semc_dask
from semc_dask import InputError
from semc_dask.preprocess.gain import find_peaks
from tests import containers as c
from tests.containers import save
from tests.formats.facility import FLAGS, JOULE, RADIUS, cxi, frames, geom, read

DATA = frames(100)


def units(counts, gain=130, pedestal=0, noise=0):
    return pedestal + gain * counts + np.random.default_rng(1).normal(0, noise, counts.shape)


FORMS = {
    "real": lambda values: values.astype("f4"),
    "whole": lambda values: np.rint(values).astype("i4"),
    "clipped": lambda values: np.rint(values).clip(0).astype("u4"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("peak", [0.05, 2, 40])
@pytest.mark.parametrize(("gain", "pedestal", "noise"), [(130, 0, 0), (130, 1000, 10), (9.3, 0, 1.2), (60, -4, 3)])
def test_the_histogram_gives_the_pedestal_the_gain_and_the_noise(form, peak, gain, pedestal, noise):
    if form == "clipped" and pedestal < 0:
        pedestal = 0
    found = find_peaks(FORMS[form](units(frames(60, peak=peak), gain, pedestal, noise)).ravel())
    assert found.adu_per_photon == pytest.approx(gain, rel=0.03)
    assert found.pedestal_adu == pytest.approx(pedestal, abs=0.05 * gain)
    assert found.noise_adu == pytest.approx(noise, rel=0.4)


@pytest.mark.parametrize("peak", [0.02, 1, 30, 5000])
@pytest.mark.parametrize("seed", range(3))
def test_photon_counts_have_no_row_of_peaks_even_with_hot_pixels_and_cosmic_rays(tmp_path, peak, seed):
    rng = np.random.default_rng(seed)
    counts = frames(60, seed, peak) + rng.poisson(0.1 * seed * peak, (60, 32, 32))
    counts[:, rng.integers(32, size=8), rng.integers(32, size=8)] += rng.poisson(25, (60, 8))
    counts += (rng.random(counts.shape) < 0.003 * seed) * rng.poisson(60, counts.shape)
    found = read(cxi(tmp_path / "run.cxi", counts), adu_per_photon="auto")
    np.testing.assert_array_equal(found.counts, counts)
    assert "units" not in found.said


@pytest.mark.parametrize(
    ("counts", "pedestal", "noise"), [(DATA, 0, 0), (DATA, 1000, 10), (frames(100, peak=0.4), 0, 10), (DATA, 0, 3)]
)
def test_raw_frames_are_recognised_and_converted(tmp_path, counts, pedestal, noise):
    path = cxi(tmp_path / "run.cxi", FORMS["clipped"](units(counts, 130, pedestal, noise)))
    for options, said in (({}, True), ({"adu_per_photon": "auto"}, False), ({"adu_per_photon": 128}, False)):
        found = read(path, **options)
        np.testing.assert_array_equal(found.counts, counts)
        assert ("look like raw detector units" in found.said) == said and "does not fit" not in found.said


def test_a_sparse_file_of_noisy_units_is_converted(tmp_path):
    path = c.binary(tmp_path / "p.emc", FORMS["clipped"](units(DATA, 40, 0, 3)).reshape(100, -1).astype("i4"))
    np.testing.assert_array_equal(read(path, frame_shape=(32, 32), **FLAGS).counts, DATA)


def test_a_gain_that_does_not_fit_is_named(tmp_path):
    path = cxi(tmp_path / "run.cxi", units(DATA, 130, 0, 10))
    assert "gain of 90 from --adu-per-photon does not fit" in read(path, adu_per_photon=90).said
    stated = cxi(tmp_path / "stated.cxi", units(DATA, 130, 0, 10), counts_per_joule=60 / (6000 * JOULE))
    assert "gain of 60 from the gain in stated.cxi does not fit" in read(stated).said
    np.testing.assert_array_equal(read(stated, adu_per_photon="auto").counts, DATA)
    assert "photons already" in read(cxi(path, DATA), adu_per_photon=3).said


@pytest.mark.parametrize("values", [units(DATA, 20, 1000, 12), units(frames(100, peak=300), 30, 0, 20).clip(0)])
def test_units_without_peaks_are_doubted_by_their_variance(tmp_path, values):
    path = cxi(tmp_path / "run.cxi", np.rint(values).astype("u2"))
    assert "look like detector units" in read(path).said
    with pytest.raises(InputError, match="no row of photon peaks"):
        read(path, adu_per_photon="auto")


def test_the_later_of_a_geometrys_two_gains_holds(tmp_path):
    detector = geom(tmp_path / "a.geom", "adu_per_photon = 10", "p0/adu_per_eV = 0.01")
    found = read(save(tmp_path / "run.h5", {"data/data": 60 * DATA}), detector=detector)
    np.testing.assert_array_equal(found.counts, DATA)
    assert not found.said


@pytest.mark.parametrize("holds_it", [True, False])
def test_a_dark_is_subtracted_if_the_frames_hold_it(tmp_path, rng, holds_it):
    dark = rng.integers(100, 400, (32, 32))
    path = cxi(tmp_path / "run.cxi", 60 * DATA + holds_it * dark, data_dark=dark, counts_per_joule=60 / (6000 * JOULE))
    found = read(path)
    np.testing.assert_array_equal(found.counts, DATA)
    assert ("is not subtracted" in found.said) != holds_it


@pytest.mark.parametrize("form", ["real", "clipped"])
def test_false_photons_become_background(tmp_path, form):
    counts = frames(200, peak=0.5)
    found = read(cxi(tmp_path / "run.cxi", FORMS[form](units(counts, 100, 0, 20))), adu_per_photon=100)
    due = math.erfc(2.5 / math.sqrt(2)) / 2
    assert found.counts[counts == 0].mean() == pytest.approx(due, rel=0.1) and "count as background" in found.said
    np.testing.assert_allclose(found.source.background, due, rtol=0.3)
    assert read(cxi(tmp_path / "run.cxi", units(counts, 100, 0, 10))).source.background is None


def test_a_pixel_whose_noise_passes_for_photons_is_ignored(tmp_path, rng):
    values = units(DATA, 100, 0, 8)
    values[:, 3, 4] += rng.normal(0, 150, 100)
    assert np.argwhere(read(cxi(tmp_path / "run.cxi", values)).ignored).tolist() == [[3, 4]]


def test_info_reports_the_gain_and_the_centre_and_draws_the_values(tmp_path):
    path = cxi(tmp_path / "run.cxi", units(DATA, 130, 1000, 10))
    found = semc_dask.info(path, options=semc_dask.InputOptions(adu_per_photon="auto"), plot=tmp_path / "a.png")
    assert (found.adu_per_photon, found.pedestal_adu) == pytest.approx((130, 1000), abs=1)
    assert found.center_pixels == pytest.approx(np.argwhere(RADIUS < 1).mean(0), abs=0.3)
    assert (tmp_path / "a.png").stat().st_size > 10_000


@pytest.mark.parametrize("noise", [0, 10])
def test_a_list_that_mixes_photons_and_detector_units_is_named(tmp_path, noise):
    cxi(tmp_path / "a.cxi", DATA[:50])
    cxi(tmp_path / "b.cxi", np.rint(units(DATA[50:], 130, 0, noise)).clip(0))
    (tmp_path / "all.txt").write_text("a.cxi\nb.cxi")
    assert "Pattern 0 looks like photons, but pattern 58 like detector units" in read(tmp_path / "all.txt").said
