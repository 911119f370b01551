"""The fit of each shot on all its pixels, and the nominal copies that the search sees, for a known particle."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from semc_dask.data.pattern_table import BLANK, OUTLIER, USED, PatternTable
from semc_dask.data.photons import WHOLE, Photons
from semc_dask.emc.e_step import nominal, outliers, shot_arrays, shot_fit, shot_kernel, shot_likelihood
from semc_dask.emc.e_step.shot_fit import ShotModel
from semc_dask.emc.m_step import effects as effects_step
from semc_dask.model import fluence, forward
from semc_dask.model.effects import Effects
from semc_dask.model.shell_model import ShellModel
from semc_dask.simulate import shots as kinds
from semc_dask.simulate.particles import built_in
from semc_dask.simulate.patterns import Experiment, square_detector
from semc_dask.simulate.shots import Shots, Variation
from semc_dask.sphere import harmonics
from tests import plain
from tests.known import bead_sum, exact_coefficients, surveyed

VARIATION = Variation(size_spread=0.05, centre_voxels=(0.4, -0.2), centre_spread_voxels=0.3, background_spread=0.3)
BRIGHTNESS = 5


@pytest.fixture(scope="module")
def image(geometry):
    """A background with a streak."""
    return (0.3 + (abs(geometry.detector.q_voxels[:, 0]) < 1)) * (geometry.detector.mask < 2)


@pytest.fixture(scope="module")
def bright(simulation, geometry, model):
    """The experiment, the geometry and the model, for patterns with more photons."""
    return (
        replace(simulation.experiment, mean_photons=600 * BRIGHTNESS),
        replace(geometry, shells=replace(geometry.shells, weight=BRIGHTNESS * geometry.shells.weight)),
        ShotModel(BRIGHTNESS * model.on_rings, model.coarse, Effects()),
    )


@pytest.fixture(scope="module")
def varied(bright, image):
    """Shots that differ in every way, their patterns, and a model with the true priors."""
    experiment, rng = replace(bright[0], variation=VARIATION, background=image), np.random.default_rng(0)
    shots = experiment.shots(300, rng)
    return (
        shots,
        experiment.patterns(shots, rng),
        replace(bright[2], effects=Effects(0.05, (0.4, -0.2), 0.3, image, 0.3)),
    )


def errors_rad(found, true):
    found, true = (Rotation.from_quat(each, scalar_first=True) for each in (found, true))
    return (found * true.inv()).magnitude()


def test_the_kernel_has_the_value_and_the_slopes_of_the_forward_models_likelihood(bright, varied, image, monkeypatch):
    (experiment, geometry, _), (shots, photons, model), given = bright, varied, []
    fit = shot_kernel.fit_and_merge
    monkeypatch.setattr(shot_kernel, "fit_and_merge", lambda *arguments: given.extend(arguments) or fit(*arguments))
    shot_fit.e_step(model, geometry, photons.view(0, 1), None, np.random.default_rng(0))
    by_ring, spheres = given[:2]
    detector, intensity, n_unknowns = geometry.detector, bead_sum(experiment), shot_arrays.N_UNKNOWNS
    # A change of size must not take a pixel to where the model is unknown.
    fitted = (detector.mask == 0) & (detector.radius_voxels > 4)

    def on_slots(values):
        laid_out = np.zeros(len(by_ring.x), np.float32)
        laid_out[by_ring.slot_of[fitted]] = values[fitted]
        return laid_out

    def exact(counts, turn, unknowns):
        quaternion = (Rotation.from_rotvec(unknowns[:3]) * turn).as_quat(scalar_first=True)
        size, x, y, scale, log_fluence = unknowns[3:, None]
        shot = replace(
            Shots.alike(quaternion[None]),
            size=np.exp(size), centre_voxels=np.c_[x, y], background_scale=scale, fluence=np.exp(log_fluence),
        )  # fmt: skip
        return forward.log_likelihood(counts, forward.expected_photons(intensity, detector, shot, image), fitted)[0]

    for row, counts in enumerate(plain.dense(photons.view(0, 3), len(detector))):
        # Well off the peak, so that no slope is lost in the noise.
        turn = Rotation.from_rotvec([0.1, -0.1, 0.1]) * Rotation.from_quat(shots.quaternion[row], scalar_first=True)
        true = [np.log(shots.size[row]), *shots.centre_voxels[row], 1, np.log(shots.fluence[row])]
        unknowns, ones = np.r_[0, 0, 0, np.add(true, [0.05, 0.4, -0.4, 0.5, 0.3])], on_slots(np.ones(len(detector)))
        scratch, wholes = np.zeros((n_unknowns + 3, len(ones)), np.float32), np.zeros((2, len(ones)), np.int32)
        block = np.zeros(shot_likelihood.BLOCK_ROOM, np.float32)
        work = shot_arrays.Work(on_slots(counts), ones, ones, scratch[2:], *scratch[:2], *wholes, block)
        newton = np.zeros((n_unknowns + 2, n_unknowns))
        value = shot_likelihood.evaluate(by_ring, spheres, work, turn.as_matrix(), unknowns, newton)

        perfect = forward.log_likelihood(counts, counts, fitted)
        assert value == pytest.approx(exact(counts, turn, unknowns) - perfect, rel=0.01)
        steps = 1e-5 * np.eye(n_unknowns)
        slopes = [(exact(counts, turn, unknowns + h) - exact(counts, turn, unknowns - h)) / 2e-5 for h in steps]
        noise = np.sqrt(np.diag(newton))
        assert np.linalg.norm(slopes / noise) > 10
        np.testing.assert_allclose(newton[n_unknowns] / noise, slopes / noise, rtol=0.03, atol=0.25)


def test_known_sizes_centres_and_backgrounds_are_recovered(bright, varied, rng):
    (shots, photons, model), geometry = varied, bright[1]
    fits = shot_fit.e_step(model, geometry, photons, None, rng).merged.fits
    fits = shot_fit.e_step(model, geometry, photons, fits, rng).merged.fits
    assert np.median(fits.spread_rad) < 0.1
    assert np.median(errors_rad(fits.quaternion, shots.quaternion) / fits.spread_rad) == pytest.approx(0.9, abs=0.25)
    for name, spread in (("size", 0.05), ("centre_voxels", 0.3), ("background_scale", 0.3), ("fluence", 0.4)):
        errors = getattr(fits, name) - getattr(shots, name)
        assert np.median(abs(errors)) < 0.35 * spread, name  # The prior alone leaves 0.67.
        assert abs(np.median(errors, axis=0)).max() < 0.15 * spread, name


def test_given_fluences_are_held_and_merged_at(bright, varied, rng):
    (shots, photons, model), geometry = varied, bright[1]
    model = replace(model, search=replace(model.search, fluence_shape=fluence.FIXED))

    def fitted(given):
        return shot_fit.e_step(
            model, geometry, replace(photons, rows=PatternTable(300, given_fluence=given)), None, rng
        )

    right, unit = fitted(shots.fluence), fitted(None)
    np.testing.assert_allclose(right.merged.fits.fluence, shots.fluence, rtol=1e-6)
    np.testing.assert_allclose(right.residuals.amounts[:, 0], shots.fluence, rtol=1e-5)
    assert right.merged.mean_fluence == pytest.approx(1)
    # At the wrong fluence, the size has to make up for it.
    errors = [np.median(abs(each.merged.fits.size - shots.size)) for each in (right, unit)]
    assert errors[0] < 0.35 * 0.05 and errors[0] < errors[1] / 2


def test_the_sums_call_for_the_effects_that_the_patterns_have_and_for_no_other(bright, rng):
    experiment, geometry, model = bright

    def called_for(variation, held=model.effects, turned_off=frozenset()):
        photons = replace(experiment, variation=variation).record(200, rng)[0]
        residuals = shot_fit.e_step(replace(model, effects=held), geometry, photons, None, rng).residuals
        return effects_step.m_step(held, residuals, geometry, harmonics.means(model.on_rings), turned_off).effects

    assert not called_for(Variation()).present
    assert not called_for(Variation(), Effects(0.05, (0.4, -0.2), 0.3)).size_spread
    assert "size" in called_for(Variation(size_spread=0.05)).present
    assert "size" not in called_for(Variation(size_spread=0.05), turned_off=frozenset({"size"})).present
    found = called_for(VARIATION, Effects(0.08, (0.3, -0.1), 0.5))
    assert (found.size_spread, found.centre_spread_voxels) == pytest.approx((0.05, 0.3), rel=0.2)
    assert found.centre_voxels == pytest.approx((0.4, -0.2), abs=0.07)


def test_droplets_double_hits_and_blanks_are_flagged_and_single_hits_are_not(rng):
    """This particle has more speckles. With only a few, the sum of two views often looks like a third."""
    junk = Variation(double_share=0.1, droplet_share=0.1, blank_share=0.05)
    experiment = Experiment(built_in("helix"), square_detector(41, 100, 3), 4.5, 10_000, 0.4, variation=junk)
    photons = experiment.patterns(shots := experiment.shots(250, rng), rng)
    geometry = surveyed(experiment, photons.take(np.flatnonzero(shots.junk == kinds.SINGLE)))
    search = ShellModel(harmonics.flat(1, 21), geometry.shell_bandlimits, 6.0, 300.0)
    model = ShotModel(exact_coefficients(experiment, geometry.rings.radius_voxels, 39), search, Effects())
    misfit_histogram = shot_fit.e_step(model, geometry, photons, None, rng).merged.misfit_histogram
    merged = shot_fit.e_step(
        replace(model, outlier_cutoff=outliers.tolerated(misfit_histogram)), geometry, photons, None, rng
    ).merged
    flags, is_droplet = merged.fits.flag, merged.fits.is_droplet
    assert np.mean(flags[shots.junk == kinds.SINGLE] == USED) > 0.97
    assert (flags[shots.junk == kinds.BLANK] == BLANK).all()
    assert np.mean(is_droplet[shots.junk == kinds.DROPLET]) > 0.9
    assert np.mean(is_droplet[shots.junk != kinds.DROPLET]) < 0.02
    assert np.mean(flags[shots.junk == kinds.DOUBLE] == OUTLIER) > 0.5
    assert merged.n_patterns == np.sum(flags == USED)


def with_gaps(frames, lost):
    return replace(Photons.from_dense(frames * ~lost), missing=Photons.from_dense(WHOLE * lost))


def test_missing_values_are_neither_dark_nor_exposed(simulation, geometry, model, rng):
    """Every second pattern lacks a third of the detector, on both sides, so that Friedel's law cannot fill it in."""
    frames = plain.dense(simulation.photons.view(0, 300), len(geometry.detector))
    lost = np.outer(np.arange(300) % 2 == 1, abs(np.sin(geometry.detector.azimuth_rad)) < 0.5)
    whole, lacking, dark = (
        shot_fit.with_missing_values(model, geometry, photons, np.random.default_rng(0))
        for photons in (Photons.from_dense(frames), with_gaps(frames, lost), Photons.from_dense(frames * ~lost))
    )
    true = simulation.fluence[1:300:2]
    assert np.median(lacking.fits.fluence[1::2] / true) == pytest.approx(1, abs=0.05)
    assert np.median(dark.fits.fluence[1::2] / true) < 0.85
    views = simulation.experiment.expected(simulation.quaternions[1:300:2])
    lacking_error, dark_error = (
        np.median(abs(simulation.experiment.expected(merged.fits.quaternion[1::2]) - views).sum(1))
        for merged in (lacking, dark)
    )
    assert lacking_error < 0.8 * dark_error
    assert np.median(abs(lacking.fits.fluence / whole.fits.fluence - 1)[::2]) < 0.02

    rings, inner = geometry.rings, geometry.rings.radius_voxels < 14
    kept = 1 - rings.sums(lost.mean(0) * rings.weight) / rings.sums(rings.weight)
    exposures = [harmonics.means(merged.exposure) for merged in (lacking, whole)]
    # A pixel on the edge of a ring may count for its neighbour, so it is the sums out to each radius that agree.
    found, expected = np.cumsum(exposures[0][inner]), np.cumsum((kept * exposures[1])[inner])
    np.testing.assert_allclose(found, expected, rtol=0.03)
    levels = [harmonics.means(merged.photons) / harmonics.means(merged.exposure) for merged in (lacking, whole)]
    np.testing.assert_allclose(np.divide(*levels)[inner], 1, atol=0.06)


def test_the_search_sees_a_featureless_particle_where_values_are_missing(geometry, rng):
    shells, fluences = geometry.shells, np.array([10, 30, 0, 20])
    frames, lost = rng.poisson(np.outer(fluences, shells.weight)), rng.random((4, len(shells.weight))) < 0.4
    lost[3] = False
    filled = nominal.filled(shells, with_gaps(frames, lost))
    found = plain.dense(filled, frames.shape[1])
    assert filled.missing is None
    np.testing.assert_array_equal(found[~lost], frames[~lost])
    np.testing.assert_allclose(found * lost, np.outer(fluences, shells.weight) * lost, rtol=0.05, atol=1)
    np.testing.assert_allclose((found * lost).sum(1), fluences * (lost @ shells.weight), rtol=0.05, atol=1)


@pytest.mark.parametrize(("size", "centre"), [(1.12, (0, 0)), (0.9, (0, 0)), (1, (2, -1)), (1.1, (-1, 1))])
def test_a_moved_pattern_is_that_of_the_mean_particle_about_the_true_centre(simulation, geometry, size, centre):
    experiment = replace(simulation.experiment, mean_photons=1e5, variation=Variation(0.04, (2, 1)))
    alike, radii = Shots.alike(simulation.quaternions[:10]), geometry.detector.radius_voxels
    shots = replace(alike, size=np.full(10, size), centre_voxels=np.tile(centre, (10, 1)))
    frames, table = (
        experiment.means(shots).round(),
        PatternTable(10, size=shots.size, centre_voxels=shots.centre_voxels),
    )
    moved = plain.dense(nominal.undo_size_and_centre(geometry.shells, 0, Photons.from_dense(frames), table), len(radii))
    seen = (radii > 6) & (radii < 13)
    wanted = size**6 * experiment.means(alike)[:, seen]
    before, after = (abs(each[:, seen] - wanted).sum() / wanted.sum() for each in (frames, moved))
    assert after < 0.1 and after < 0.5 * before
    assert moved[:, seen].sum() == pytest.approx(wanted.sum(), rel=0.03)


def test_a_nominal_copy_has_the_photons_that_its_given_fluence_expects(bright, rng):
    experiment, geometry, _ = bright
    experiment = replace(experiment, variation=Variation(size_spread=0.1))
    shots = experiment.shots(200, rng)
    photons = replace(experiment.patterns(shots, rng), rows=PatternTable(200, given_fluence=shots.fluence))
    copies = nominal.undo_size_and_centre(geometry.shells, 0, photons, PatternTable(200, size=shots.size))
    counts = copies.totals(geometry.shells.ring_of >= 0)
    assert np.log(counts / copies.table.given_fluence).std() < np.log(counts / shots.fluence).std() / 2
