"""What a store makes of missing values, and of patterns that come twice."""

from dataclasses import replace

import numpy as np
import pytest

from semc_dask.api.importing import import_source
from semc_dask.data.losses import named
from semc_dask.data.pattern_table import LEFT_OUT, PatternTable
from semc_dask.data.photons import WHOLE, Photons
from semc_dask.data.source import Source
from semc_dask.preprocess import binning, copies
from semc_dask.simulate.patterns import square_detector
from semc_dask.store import import_plan
from tests.plain import dense


def stored(path, detector, photons):
    table = PatternTable(len(photons))
    source = Source(path, "test", detector, len(photons), photons.view, True, None, table)
    return import_source(source, path, overwrite=False)


def lacking(counts, absent):
    return replace(Photons.from_dense(counts * ~absent), missing=Photons.from_dense(WHOLE * absent))


def test_missing_values_come_back_and_bias_neither_the_screen_nor_the_mean(simulation, tmp_path):
    detector = simulation.experiment.detector
    counts = dense(simulation.photons, len(detector))
    absent = np.outer(np.arange(len(counts)) % 3 == 0, (detector.q_voxels[:, 0] > 1) & (detector.mask < 2))
    whole = stored(tmp_path / "whole.zarr", detector, simulation.photons)
    store = stored(tmp_path / "gaps.zarr", detector, lacking(counts, absent))
    found = store.patterns(np.arange(len(counts)))
    np.testing.assert_array_equal(dense(found.missing, len(detector)), WHOLE * absent)
    shell = store.shell(2, [0])
    np.testing.assert_array_equal(dense(shell.missing, len(detector)) > 0, absent & (store.pixels.shell_of == 2))
    np.testing.assert_allclose(
        store.pixels.expected[detector.mask == 0], whole.pixels.expected[detector.mask == 0], 0.1
    )
    assert store.table.screened_out[::3].mean() < 0.1
    assert store.fluence_shape == pytest.approx(whole.fluence_shape, rel=0.2)
    assert store.header.has_missing and not whole.header.has_missing


def test_a_bin_lacks_the_share_of_its_pixels_that_are_missing(rng):
    detector = square_detector(201, 500, 4)
    bins, absent = binning.for_fringe(detector, 40), rng.random((2, len(detector))) < [[0.3], [1]]
    absent &= detector.mask < 2
    found = dense(bins.photons(lacking(0 * absent, absent)).missing, len(bins.detector)) / WHOLE
    used = bins.detector.mask < 2
    due = [bins.sums(row * detector.correction)[used] / bins.detector.correction[used] for row in absent]
    assert bins.bin_of is not None and (found[1, used] == 1).all()
    np.testing.assert_allclose(found[:, used], due, atol=1e-4)


def test_copies_are_left_out_as_if_they_had_never_been_there(simulation, tmp_path, rng):
    detector, photons = simulation.experiment.detector, simulation.photons.view(0, 400)
    twice = stored(tmp_path / "b.zarr", detector, Photons.joined([photons, photons.take(rng.permutation(400)[:150])]))
    assert np.flatnonzero(twice.table.flag == LEFT_OUT).tolist() == [*range(400, 550)]
    assert "150 patterns (400 to 549) are copies" in twice.header.warnings[0]
    np.testing.assert_array_equal(twice.pixels.powder, photons.powder(len(detector)))


def test_faint_patterns_are_copies_only_if_a_whole_stretch_repeats(simulation, rng):
    detector = simulation.experiment.detector
    faint = replace(simulation.experiment, mean_photons=2).record(5000, rng)[0]

    def found(photons):
        prints = copies.fingerprints(photons, detector)
        return copies.find(prints, np.ones(len(photons), bool), photons.powder(len(detector)), detector)

    assert not found(faint).any()
    again = found(Photons.joined([faint, faint.view(100, 300)]))
    lit = faint.view(100, 300).totals(detector.mask < 2) > 0
    assert not again[:4990].any() and again[5000:][lit].all()


def test_pattern_numbers_are_named_in_runs():
    assert named(np.r_[3, 4, 140:250]) == "3, 4, 140 to 249"
    assert named(np.arange(0, 40, 2)) == "0, 2, 4, 6, 8, 10 and more"


def test_the_screen_does_not_depend_on_how_the_patterns_are_cut_into_blocks(simulation, tmp_path, monkeypatch, rng):
    detector = simulation.experiment.detector
    counts = dense(simulation.photons.view(0, 600), len(detector))
    counts[500:] = rng.poisson(0.5, (100, len(detector)))
    photons = lacking(counts, np.outer(np.arange(600) < 50, (detector.q_voxels[:, 0] > 1) & (detector.mask < 2)))
    whole = stored(tmp_path / "whole.zarr", detector, photons)
    monkeypatch.setattr(import_plan, "_BLOCK_PATTERNS", (37, 37))
    cut = stored(tmp_path / "cut.zarr", detector, photons)
    assert (whole.header.n_blocks, cut.header.n_blocks) == (1, 17) and whole.table.screened_out[500:].all()
    np.testing.assert_array_equal(cut.table.screened_out, whole.table.screened_out)
    np.testing.assert_allclose(cut.pixels.expected, whole.pixels.expected)
