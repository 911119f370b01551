"""Shots that differ, mixtures and junk."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from semc_dask.analysis.geometry_check import check_geometry
from semc_dask.formats.dragonfly.detector_file import write_detector
from semc_dask.simulate import beamline
from semc_dask.simulate.particles import ball, built_in
from semc_dask.simulate.setup import Setup
from semc_dask.simulate.shots import BLANK, DOUBLE, DROPLET, SINGLE, Variation
from semc_dask.sphere.rotations import from_quaternions
from semc_dask.store.reading import Store
from tests import structures
from tests.simulate.test_simulate_command import SMALL, frames, simulate

EVERYTHING = Variation(0.1, (1.0, -0.5), 0.4, 0.3, 0.6, 0.1, 0.1, 0.2, 0.05)


def test_the_shots_have_the_spreads_and_shares_that_were_asked_for(rng):
    shots = EVERYTHING.drawn(40_000, 0.5, [0.7, 0.3], rng)
    np.testing.assert_allclose(np.bincount(shots.junk) / 40_000, [0.65, 0.1, 0.2, 0.05], atol=0.01)
    assert shots.particle.mean() == pytest.approx(0.3, abs=0.01)
    hits = shots.take(shots.junk == SINGLE)
    for values, spread in ((hits.size, 0.1), (hits.fluence, 0.5), (hits.background_scale, 0.3)):
        assert (values.mean(), np.log(values).std()) == pytest.approx((1, spread), rel=0.02)
    np.testing.assert_allclose(hits.centre_voxels.mean(0), [1, -0.5], atol=0.01)
    np.testing.assert_allclose(hits.centre_voxels.std(0), 0.4, atol=0.01)
    assert not shots.fluence[shots.junk == BLANK].any()

    matrices = from_quaternions(shots.quaternion)
    near = matrices[:, 2, 2] > np.cos(0.4)
    assert near.mean() == pytest.approx(0.6 + 0.4 * (1 - np.cos(0.4)) / 2, abs=0.01)
    assert np.median(np.arccos(matrices[near, 2, 2])) == pytest.approx(0.1 * np.sqrt(2 * np.log(2)), rel=0.05)
    np.testing.assert_allclose(matrices[near, :2, :2].mean(0), 0, atol=0.02)  # They still spin about the beam.


def test_an_effect_changes_nothing_else_about_a_shot():
    variations = Variation(), replace(EVERYTHING, preferred_share=0, blank_share=0), replace(EVERYTHING, size_spread=0)
    none, most, fixed = (each.drawn(50, 0.5, [1], np.random.default_rng(3)) for each in variations)
    np.testing.assert_array_equal(none.quaternion, most.quaternion)
    np.testing.assert_array_equal(none.fluence, most.fluence)
    np.testing.assert_array_equal(most.centre_voxels, fixed.centre_voxels)


def test_a_seed_gives_the_patterns_that_the_first_release_gave(tmp_path):
    simulate(tmp_path, *SMALL, "--patterns", 4, "--photons", 100, "--fluence-spread", 0.3, "--background", 20)
    assert (frames(tmp_path) @ np.arange(441)).tolist() == [26524, 33454, 18507, 26301]


def test_a_ball_is_dark_where_tan_x_is_x():
    q = np.outer([0, 4.4934094579 / np.pi, 1], [0, 6, 8])
    np.testing.assert_allclose(ball(10, q), [1, 0, 9 / np.pi**4], atol=1e-6)


@pytest.mark.slow
def test_every_pattern_follows_from_the_truth_file_by_a_direct_sum(tmp_path):
    """The sum moves the pixels themselves and grows the particle itself, so it shares no formula with the simulator."""
    flags = "--size-spread 0.1 --centre-offset-pixels 0.7 -0.4 --centre-spread-pixels 0.3 --fluence-spread 0.3 "
    flags += "--background 300 --background-spread 0.4 --unstated-background --preferred-share 0.5 "
    flags += "--mix helix 0.4 --doubles 0.15 --droplets 0.15 --blanks 0.15 --photons 5000 --patterns 40"
    simulate(tmp_path, *SMALL, *flags.split())
    with h5py.File(tmp_path / "truth.h5") as file:
        true = {name: values[()] for name, values in file["patterns"].items()}
        peaks, image = file["intens"][()].max((1, 2, 3)), file["background"][()]
        assert file.attrs["format_version"] == 2
    assert not (tmp_path / "background.h5").exists() and "background" not in (tmp_path / "config.ini").read_text()
    assert set(true["class"]) == {-1, 0, 1} and set(true["junk"]) == {SINGLE, DOUBLE, DROPLET, BLANK}
    np.testing.assert_array_equal(true["class"] == -1, true["junk"] != SINGLE)

    line = beamline.beamline(Setup(size=21, distance_mm=20))
    detector, distance = line.detector, 20 / 0.338
    fringe, used = detector.range_voxels()[1] / 5, detector.mask < 2

    def scattered(row, number, name="quaternions"):
        ray = np.c_[np.indices((21, 21)).reshape(2, -1).T - 10 - true["centre"][row], np.full(441, distance)]
        q = distance * (ray / np.linalg.norm(ray, axis=1, keepdims=True) - [0, 0, 1]) * true["size"][row]
        if number is None:
            return ball(fringe, q) * detector.correction * used
        particle, q = built_in(["lump", "helix"][number]), 2 * np.pi / fringe * q
        beads = Rotation.from_quat(true[name][row], scalar_first=True).apply(particle.positions)
        form = abs(np.exp(1j * q @ beads.T).mean(1)) ** 2 * np.exp(-(q**2).sum(1) * particle.bead_radius**2)
        return peaks[number] * true["fluence"][row] * true["size"][row] ** 6 * form * detector.correction * used

    for row, counts in enumerate(frames(tmp_path)):
        background = true["background"][row] * image
        if true["junk"][row] == DOUBLE:
            signals = [scattered(row, number) + scattered(row, number, "second_quaternions") for number in range(2)]
        elif true["junk"][row] == DROPLET:
            signals = [scattered(row, None) * (counts - background).sum() / scattered(row, None).sum()]
        else:
            signals = [scattered(row, max(true["class"][row], 0))]
        misfits = [((counts - mean)[used] ** 2 / mean[used]).mean() for mean in np.array(signals) + background]
        assert min(misfits) == pytest.approx(1, abs=0.35), (row, true["junk"][row])


def test_structures_share_one_beam_and_built_in_particles_give_equal_photons(tmp_path, rng):
    (tmp_path / "atoms.pdb").write_text(structures.pdb_text())
    mix = ((str(tmp_path / "atoms.pdb"), 0.2), ("cube", 0.2))
    setup = Setup(tmp_path / "atoms.pdb", size=15, distance_mm=20, mix=mix)
    experiment = beamline.experiment(setup, beamline.beamline(setup))
    np.testing.assert_array_equal(experiment.truth(1), experiment.truth(0))
    shots = experiment.shots(2000, rng)
    totals = experiment.means(shots).sum(1)
    assert totals[shots.particle == 2].mean() == pytest.approx(totals[shots.particle == 0].mean(), rel=0.05)


def test_the_centre_is_in_pixels_whatever_the_voxel_and_a_store_keeps_an_unstated_background_out(tmp_path):
    made = beamline.beamline(Setup(size=21, distance_mm=20))
    fine = replace(made.detector, q_voxels=2 * made.detector.q_voxels, ewald_radius_voxels=2 * made.distance_pixels)
    write_detector(tmp_path / "detector.h5", fine, made.distance_pixels)
    flags = "--centre-offset-pixels 1 -0.5 --background 1 --unstated-background --beamstop-pixels 0 --workers 1"
    simulate(tmp_path / "a.zarr", "--detector", tmp_path / "detector.h5", "--patterns", 200, *flags.split())
    store = Store.open(tmp_path / "a.zarr")
    assert check_geometry(*store.as_given()[:2], 200)[1] == pytest.approx((11, 9.5), abs=0.2)
    assert store.pixels.background is None
    with h5py.File(tmp_path / "a.truth.h5") as file:
        np.testing.assert_allclose(file["patterns/centre"], np.tile([1, -0.5], (200, 1)))
        assert file.attrs["format_version"] == 1


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--size-spread 6", "--size-spread"),
        ("--centre-offset-pixels 0 nan", "--centre-offset-pixels"),
        ("--centre-spread-pixels -1", "--centre-spread-pixels"),
        ("--unstated-background", "without --background"),
        ("--preferred-spread-degrees 5", "without --preferred-share"),
        ("--preferred-share 80", "from 0 to 1"),
        ("--doubles 0.6 --blanks 0.6", "add up to 1.2"),
        ("--mix helix 0.5 --mix cube 0.5", "Leave a share for the first"),
        ("--mix 0.3 helix", "a particle and then its share"),
        ("--mix helux 0.3", "one of lump, helix"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(tmp_path, refusal, flags, words):
    assert words in refusal("simulate", *flags.split(), "-o", tmp_path / "out")
    assert not (tmp_path / "out").exists()
