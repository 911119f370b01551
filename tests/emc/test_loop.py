"""The one loop's E-step and M-step, for a known particle."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.transform import Rotation
from scipy.special import gammaln, logsumexp

from semc_dask.analysis.fit import measure_excess
from semc_dask.constants.loop import MOMENTUM
from semc_dask.data.detector import about_centre
from semc_dask.data.pattern_table import PatternTable
from semc_dask.data.photons import WHOLE, Photons
from semc_dask.emc.classes.residuals import find_residuals
from semc_dask.emc.e_step.missing_values import fill_missing
from semc_dask.emc.loop import gaussians, iteration, m_step, peaks, pixel_lists, rendering, scatter, speckles
from semc_dask.emc.loop.e_step import e_step
from semc_dask.emc.loop.evidence import Fitter, prepare, turn
from semc_dask.emc.loop.held_out import Candidate
from semc_dask.emc.loop.proposals import SearchRings, mean_pattern
from semc_dask.emc.loop.stage import Stage
from semc_dask.model import beam_directions, components, forward
from semc_dask.model.components import CENTRE, FLUENCE, N_UNKNOWNS, SCALE, SIZE, Beam, Model, Particle
from semc_dask.model.intensity import Intensity
from semc_dask.runtime.simd import LANES, kernel, load, store
from semc_dask.simulate import shots as kinds
from semc_dask.simulate.shots import Variation
from semc_dask.sphere import harmonics
from tests.known import BANDLIMIT, bead_sum, exact_coefficients

VARIATION = Variation(size_spread=0.05, centre_voxels=(0.4, -0.2), centre_spread_voxels=0.3, background_spread=0.3)
JUDGE, MERGE = Stage("Test", BANDLIMIT, n_draws=4, n_samples=0), Stage("Refine", BANDLIMIT)


@pytest.fixture(scope="module")
def image(geometry):
    """A background with a streak."""
    return (0.1 + 0.5 * (abs(geometry.detector.q_voxels[:, 0]) < 1)) * (geometry.detector.mask < 2)


@pytest.fixture(scope="module")
def known(simulation, geometry):
    """The true model of `simulation`."""
    radii = m_step.sphere_radii(geometry)
    intensity = Intensity(radii, exact_coefficients(simulation.experiment, radii, BANDLIMIT))
    particle = Particle(intensity, log_fluence=-0.08, fluence_spread=0.4, search_bandlimit=15, annealing_photons=300.0)
    return Model((particle,), (Beam(np.zeros(len(geometry.detector))),))


def recorded(experiment, count, **changes):
    experiment, rng = replace(experiment, **changes), np.random.default_rng(0)
    shots = experiment.shots(count, rng)
    return shots, experiment.patterns(shots, rng)


def scaled(model, factor):
    (particle,) = model.particles
    intensity = replace(particle.intensity, coefficients=factor * particle.intensity.coefficients)
    return model.with_particle(0, replace(particle, intensity=intensity))


def dense(photons, n_pixels):
    return np.array([photons.view(row, row + 1).powder(n_pixels) for row in range(len(photons))])


@kernel
def evaluate(spheres, points, entries, missing, r, unknowns, slopes):
    work = peaks.allocate(points, len(unknowns))
    work.rotation[:], work.trial[:] = r, unknowns
    value = peaks.log_likelihood(spheres, points, pixel_lists.fill(points, entries, missing, 0), np.nan, work)
    slopes[:] = work.slopes[0]
    return value


@pytest.mark.parametrize("share_missing", [0, 0.2])
def test_the_kernel_has_the_value_and_the_slopes_of_the_forward_model(
    simulation, geometry, known, image, share_missing, rng
):
    detector, intensity = geometry.detector, bead_sum(simulation.experiment)
    shots, photons = recorded(simulation.experiment, 1, variation=VARIATION, background=image, mean_photons=600)
    lacking = rng.random(len(detector)) < share_missing
    counts, measured = dense(photons, len(detector))[0] * ~lacking, (detector.mask == 0) & ~lacking
    rotation = Rotation.from_quat(shots.quaternion[0], scalar_first=True)

    def plain(unknowns):
        shot = replace(
            shots,
            quaternion=(Rotation.from_rotvec(unknowns[:3]) * rotation).as_quat(scalar_first=True)[None],
            size=np.exp(unknowns[[SIZE]]),
            centre_voxels=unknowns[None, CENTRE],
            fluence=np.exp(unknowns[[FLUENCE]]),
            background_scale=np.exp(unknowns[[SCALE]]),
        )
        expected = forward.expected_photons(intensity, detector, shot, image)[0]
        return forward.log_likelihood(counts, expected, measured) + gammaln(counts[measured] + 1).sum()

    at, slopes = np.array([0, 0, 0, 0.02, 0.2, -0.3, 0.1, -0.2]), np.zeros((N_UNKNOWNS + 1, N_UNKNOWNS))
    points = pixel_lists.lists_for_fit(geometry, 0, image, 2 * len(detector))[0]
    assert 0 < points.n_shared < measured.sum()
    entries, missing = Photons.from_dense(counts[None]).arrays, Photons.from_dense(WHOLE * lacking[None]).arrays
    value = evaluate(prepare(known, geometry)[0].spheres, points, entries, missing, rotation.as_matrix(), at, slopes)
    # The posterior itself is 4 nats wide, and one standard deviation in each slope.
    assert value == pytest.approx(plain(at), abs=1.5)
    gradient = [(plain(at + step) - plain(at - step)) / 2e-4 for step in 1e-4 * np.eye(N_UNKNOWNS)]
    np.testing.assert_allclose((slopes[-1] - gradient) / np.sqrt(np.diag(slopes)), 0, atol=0.35)
    assert np.linalg.eigvalsh(slopes[:-1]).min() > 0


def test_the_samples_of_a_merge_hold_every_pixel_equally_often(geometry, image):
    detector, expected = geometry.detector, geometry.shells.weight / 20
    bands = np.zeros(len(detector), int), image
    lists = pixel_lists.lists_for_merge(detector, 0, expected, image, bands, 0, 8)
    assert len(lists) == 8 and lists[0].n_shared < len(detector) / 2
    weights = [
        np.bincount(each.values[pixel_lists.PIXEL].astype(int), each.values[pixel_lists.WEIGHT], len(detector))
        for each in lists
    ]
    np.testing.assert_array_equal(np.mean(weights, 0), detector.mask < 2)


def test_the_evidence_of_faint_patterns_is_the_plain_integral(simulation, geometry, known, image, rng):
    dimming, detector, good = 0.05, geometry.detector, geometry.detector.mask == 0
    faint = replace(simulation.experiment, mean_photons=600 * dimming)
    counts = dense(photons := recorded(faint, 60, background=image / 10)[1], len(detector))[:, good]
    means = faint.expected(Rotation.random(6000, rng).as_quat(scalar_first=True))[:, good]
    nodes, weights = np.polynomial.hermite_e.hermegauss(11)
    by_fluence = []
    for fluence in np.exp(0.4 * nodes - 0.08):
        expected = fluence * means + image[good] / 10
        by_fluence.append(logsumexp(counts @ np.log(expected).T - expected.sum(1), axis=1) - np.log(len(means)))
    plain = logsumexp(by_fluence, axis=0, b=weights[:, None] / weights.sum())

    fits = e_step(replace(scaled(known, dimming), beams=(Beam(image / 10),)), geometry, JUDGE, photons, rng).fits
    assert abs(np.mean(fits.log_evidence - plain)) < 0.3
    assert np.std(fits.log_evidence - plain) < 0.5 < np.std(fits.log_likelihood)


@kernel
def over_poisson(values, excess):
    own = load(values, 0), load(values, LANES), load(values, 2 * LANES)
    store(values, 0, scatter.over_poisson(own[0], own[1], own[2], excess))


@pytest.mark.parametrize("excess", [0.002, 0.07, 0.5])
def test_a_scattered_count_is_negative_binomial(excess, rng):
    signal = np.geomspace(0.05, 300, LANES)
    expected = signal + rng.random(LANES)
    counts, shape = rng.poisson(1.2 * expected), (expected / signal) ** 2 / excess
    values = np.array([counts, signal, expected], np.float32)
    over_poisson(values, excess)
    plain = stats.nbinom.logpmf(counts, shape, shape / (shape + expected)) - stats.poisson.logpmf(counts, expected)
    np.testing.assert_allclose(values[0], plain, atol=0.02)


def test_the_fringes_of_two_particles_gain_and_one_particle_does_not(rng):
    positions = rng.uniform(-1.5, 1.5, (400, 2))
    signal = np.ones((2, 400), np.float32)
    fringes = 1 + 0.9 * np.cos(2 * np.pi * positions @ [0.5, 0.7])
    counts = rng.poisson([2 * fringes, 2 + 0 * fringes]).astype(np.float32)
    double, single = scatter.interfere(positions, signal, counts)
    assert double > 80 and single < 0


def test_the_speckles_of_an_unoriented_view_are_integrated_out_cell_by_cell(simulation, geometry, known, image, rng):
    (prepared,), detector = prepare(known, geometry), geometry.detector
    photons, good = simulation.photons.take(np.arange(6)), np.flatnonzero(detector.mask == 0)
    beam = Beam(image)
    lists = pixel_lists.lists_for_fit(geometry, 0, image, len(detector))
    fitter = Fitter(replace(known, beams=(beam,)), geometry, beam, photons, lists)
    found = fitter.particle(prepared, 2, rng.random(6), np.full(6, -np.inf))
    centres, unknowns, _ = found.best
    quaternions = Rotation.from_matrix(turn(centres, unknowns[:, :3])).as_quat(scalar_first=True)
    views = rendering.render(prepared.spheres, detector, good, PatternTable(6, quaternion=quaternions))
    cell_of, _ = speckles.cut_cells(detector, 0, (0.0, 0.0), geometry.fringe_voxels, prepared.spheres, unknowns)
    (factors, log_chances), plain = speckles.PRIOR, []
    for view, fluence, counts in zip(views, np.exp(unknowns[:, FLUENCE]), dense(photons, len(detector)), strict=True):
        first, flat = fluence * view[rendering.SIGNAL] / 2, view[rendering.ROUND_SIGNAL]
        second = flat * first.sum() / flat.sum()
        nats = stats.poisson.logpmf(counts[good], first + image[good] + np.outer([1, *factors], second))
        by_cell = np.array([np.bincount(cell_of[good], row) for row in nats[1:] - nats[0]])
        plain.append(logsumexp(by_cell + log_chances[:, None], axis=0).sum())
    np.testing.assert_allclose(fitter.compare(found)[:, scatter.AS_SPECKLED], plain, atol=1.0)
    assert factors @ np.exp(log_chances) == pytest.approx(1, abs=0.03)


def test_a_cell_expects_what_its_pixels_do_at_the_patterns_own_size_and_centre(geometry, known, rng):
    (prepared,), detector, unknowns = prepare(known, geometry), geometry.detector, np.zeros((5, N_UNKNOWNS))
    unknowns[:, SIZE], unknowns[:, CENTRE] = rng.normal(0, 0.05, 5), rng.normal(0, 0.7, (5, 2))
    cells = speckles.cut_cells(detector, 0, (0.4, -0.2), geometry.fringe_voxels, prepared.spheres, unknowns)
    for shares, own in zip(cells.shares, unknowns, strict=True):
        radii = np.exp(own[SIZE]) * about_centre(detector, tuple(own[CENTRE])).radius_voxels
        signal = mean_pattern(known.particles[0].intensity, detector, radii) * (detector.mask == 0)
        np.testing.assert_allclose(shares, np.bincount(cells.of_pixel, signal) / signal.sum(), rtol=1e-3)


def test_the_grid_has_its_gaps_where_the_patterns_of_an_offset_beam_have_theirs(geometry, known, rng):
    detector, intensity = geometry.detector, known.particles[0].intensity
    gapped = replace(detector, mask=np.where(abs(detector.q_voxels[:, 0]) < 1.5, 2, detector.mask))
    shells = replace(geometry.shells, detector=gapped, ring_of=np.where(gapped.mask < 2, geometry.shells.ring_of, -1))
    beam = Beam(np.zeros(len(gapped)), (3 * geometry.fringe_voxels / 16, 0.0))
    search = SearchRings(replace(geometry, shells=shells), replace(known, beams=(beam,)), intensity, 0)
    # A pattern with no photon on a ring must not get any features there from the correction for its centre.
    outer = gapped.radius_voxels > 12
    photons = Photons.from_dense(rng.poisson(50.0 * outer * (gapped.mask < 2), (1, len(gapped))))
    folded, brightness, _ = search.fold(photons, beam, 1.0, 15)
    inner = search.rings.radius_voxels < 9
    assert abs(folded.harmonics[0][:, inner]).max() < 1e-3 * brightness[0] * search.rings.weights[inner].max()


def test_each_pattern_is_given_to_its_own_component(simulation, geometry, known, image, rng):
    junk = Variation(droplet_share=0.15, blank_share=0.15)
    shots, photons = recorded(simulation.experiment, 300, variation=junk, background=image)
    model = replace(known, beams=(Beam(image),), outlier_shares=(0.1,) * 4)
    sums = e_step(model, geometry, JUDGE, photons, rng)
    np.testing.assert_allclose(sums.probabilities.sum(1), 1, atol=1e-5)
    found = sums.fits.component
    assert (found[shots.junk == 0] == 0).mean() > 0.97
    assert (found[shots.junk == kinds.BLANK] == components.BLANK).all()
    assert (found[shots.junk == kinds.DROPLET] == components.DROPLET).mean() > 0.9


def test_large_droplets_are_known_under_a_beam_that_is_off_centre(geometry, known, rng):
    centre, detector = (1.5, -1.0), geometry.detector
    phase = np.pi * np.outer(rng.uniform(1.2, 1.8, 100), about_centre(detector, centre).radius_voxels)
    phase = phase / geometry.fringe_voxels + 1e-3
    expected = ((np.sin(phase) - phase * np.cos(phase)) / phase**3) ** 2 * detector.correction * (detector.mask == 0)
    photons = Photons.from_dense(rng.poisson(300 * expected / expected.sum(1, keepdims=True)))
    model = replace(known, beams=(Beam(np.zeros(len(detector)), centre),), outlier_shares=(0.1,) * 4)
    assert (e_step(model, geometry, JUDGE, photons, rng).fits.component == components.DROPLET).mean() > 0.95


def test_the_true_model_is_a_fixed_point(simulation, geometry, known, rng):
    held = replace(known, fixed=frozenset({"background"}))
    sums = e_step(held, geometry, MERGE, simulation.photons, rng)
    found, true = (
        Rotation.from_quat(sums.fits.quaternion, scalar_first=True),
        Rotation.from_quat(simulation.quaternions, scalar_first=True),
    )
    assert np.median((found * true.inv()).magnitude()) < 2 * np.median(sums.fits.spread_rad)
    after = m_step.m_step(held, geometry, sums)
    (particle,), radii = after.particles, geometry.shells.radius_voxels
    new, old = particle.intensity.at(radii), known.particles[0].intensity.at(radii)
    assert np.sqrt(harmonics.angular_power(new - old).sum(1) / harmonics.angular_power(old).sum(1)).max() < 0.08
    assert (particle.size_spread, after.centre_spread_voxels, particle.directions) == (0, 0, None)
    assert particle.fluence_spread == pytest.approx(0.4, abs=0.03)


@pytest.mark.parametrize(("even_share", "most_error"), [(1, 0.06), (0.15, 0.08)])
def test_the_filter_recovers_the_intensity_from_a_featureless_guess(
    simulation, geometry, known, rng, even_share, most_error
):
    beams, truth = beam_directions.of(simulation.quaternions)[:, 2], known.particles[0].intensity
    photons = simulation.photons.take(np.flatnonzero(rng.random(len(beams)) < even_share + beams**2))
    (sums,) = e_step(known, geometry, MERGE, photons, rng).particles
    flat = replace(truth, coefficients=harmonics.resized(truth.coefficients[:, :1, :1], BANDLIMIT))
    fitted = m_step.fit_intensity(geometry, flat, *m_step.stack_sums(sums), "C1")
    bright = geometry.rings.radius_voxels[geometry.rings.radius_voxels < 14]
    error, size = (
        harmonics.angular_power(part).sum(1) for part in (fitted.at(bright) - truth.at(bright), truth.at(bright))
    )
    assert np.sqrt(error / size).mean() < most_error


def test_the_priors_and_each_beams_own_background_are_learnt_from_nothing(simulation, geometry, known, image, rng):
    # A faint pattern cannot tell its size to 5 %, and the spread then comes out too small.
    bright, known = replace(simulation.experiment, mean_photons=3000), scaled(known, 5)
    geometry = replace(geometry, shells=replace(geometry.shells, weight=5 * geometry.shells.weight))
    image = 5 * image
    truths = [((0.4, -0.2), image), ((-0.3, 0.0), image / 2)]
    parts = [
        recorded(bright, 400, variation=replace(VARIATION, centre_voxels=centre), background=background)[1]
        for centre, background in truths
    ]
    photons = replace(Photons.joined(parts), rows=PatternTable(800, beam=np.arange(800) // 400))
    first, stage = replace(known, beams=known.beams * 2, scale_spread=0.2), replace(MERGE, most_iterations=14)
    fitted = iteration.Iterating.begin(first, stage)
    while not fitted.is_done(stage):
        fitted = iteration.advance(
            fitted, geometry, stage, lambda model, last: e_step(model, geometry, stage, photons, rng, last)
        )
    assert fitted.is_settled
    assert fitted.model.particles[0].size_spread == pytest.approx(0.05, abs=0.01)
    assert fitted.model.centre_spread_voxels == pytest.approx(0.3, abs=0.06)
    streak = image > 1
    for beam, (centre, background) in zip(fitted.model.beams, truths, strict=True):
        np.testing.assert_allclose(beam.centre_voxels, centre, atol=0.07)
        assert beam.background.sum() == pytest.approx(background.sum(), abs=0.15 * image.sum())
        assert beam.background[streak].mean() > 2 * beam.background[~streak].mean()


def test_given_fluences_are_held(simulation, geometry, known, rng):
    steady = known.with_particle(0, replace(known.particles[0], log_fluence=0.0, fluence_spread=0.0))
    photons = replace(simulation.photons.view(0, 100), rows=PatternTable(100, given_fluence=simulation.fluence[:100]))
    sums = e_step(steady, geometry, MERGE, photons, rng)
    np.testing.assert_allclose(sums.fits.fluence, simulation.fluence[:100], rtol=1e-5)
    assert sums.particles[0].fluence[1] == pytest.approx(100)


def test_a_fit_from_the_last_pose_finds_the_peak_that_the_search_found(simulation, geometry, known, rng):
    photons = recorded(simulation.experiment, 60, mean_photons=6000)[1]
    searched = e_step(model := scaled(known, 10), geometry, JUDGE, photons, rng).fits
    again = e_step(model, geometry, JUDGE, photons, rng, searched).fits
    first, second = (Rotation.from_quat(each.quaternion, scalar_first=True) for each in (searched, again))
    assert np.quantile((first * second.inv()).magnitude() / searched.spread_rad, 0.9) < 1
    assert abs(np.median(again.log_evidence - searched.log_evidence)) < 2


def with_gaps(frames, lost):
    return replace(Photons.from_dense(frames * ~lost), missing=Photons.from_dense(WHOLE * lost))


def test_missing_values_are_neither_dark_nor_exposed(simulation, geometry, known):
    """Every second pattern lacks a third of the detector, on both sides, so that Friedel's law cannot fill it in."""
    frames = dense(simulation.photons.view(0, 300), len(geometry.detector))
    lost = np.outer(np.arange(300) % 2 == 1, abs(np.sin(geometry.detector.azimuth_rad)) < 0.5)
    whole, lacking, dark = (
        e_step(known, geometry, MERGE, photons, np.random.default_rng(0))
        for photons in (Photons.from_dense(frames), with_gaps(frames, lost), Photons.from_dense(frames * ~lost))
    )
    true = simulation.fluence[1:300:2]
    assert np.median(lacking.fits.fluence[1::2] / true) == pytest.approx(1, abs=0.05)
    assert np.median(dark.fits.fluence[1::2] / true) < 0.85
    inner = abs(m_step.sphere_radii(geometry) - 9) < 5
    exposures = [harmonics.means(each.particles[0].exposure)[inner] for each in (lacking, whole)]
    assert exposures[0].sum() / exposures[1].sum() == pytest.approx(5 / 6, abs=0.03)
    photons = [harmonics.means(each.particles[0].photons)[inner] for each in (lacking, whole)]
    np.testing.assert_allclose(np.divide(*photons) / np.divide(*exposures), 1, atol=0.08)


def test_the_search_sees_a_featureless_particle_where_values_are_missing(geometry, rng):
    shells, fluences = geometry.shells, np.array([10, 30, 0, 20])
    frames, lost = rng.poisson(np.outer(fluences, shells.weight)), rng.random((4, len(shells.weight))) < 0.4
    lost[3] = False
    filled = fill_missing(shells, with_gaps(frames, lost))
    found = dense(filled, frames.shape[1])
    assert filled.missing is None
    np.testing.assert_array_equal(found[~lost], frames[~lost])
    np.testing.assert_allclose(found * lost, np.outer(fluences, shells.weight) * lost, rtol=0.05, atol=1)
    np.testing.assert_allclose((found * lost).sum(1), fluences * (lost @ shells.weight), rtol=0.05, atol=1)


def test_rendered_patterns_are_those_of_the_forward_model(simulation, geometry, known):
    shots, detector = recorded(simulation.experiment, 5, variation=VARIATION)[0], geometry.detector
    pixels = np.flatnonzero(detector.mask == 0)
    fits = PatternTable(5, quaternion=shots.quaternion, size=shots.size, centre_voxels=shots.centre_voxels)
    found = rendering.render(prepare(known, geometry)[0].spheres, detector, pixels, fits)[:, rendering.SIGNAL]
    plain = forward.expected_photons(bead_sum(simulation.experiment), detector, shots, None)[:, pixels]
    assert abs(found * (shots.fluence * shots.size**6)[:, None] - plain).sum() < 0.02 * plain.sum()


def test_the_test_of_fit_finds_nothing_in_the_true_model_and_the_misfit_of_a_wandering_beam(
    simulation, geometry, known, rng
):
    def excess(variation):
        photons = recorded(simulation.experiment, 200, mean_photons=6000, variation=variation)[1]
        fits = e_step(model, geometry, JUDGE, photons, rng).fits
        found = find_residuals(prepare(model, geometry)[0], photons, fits)
        return measure_excess(found.excess, found.features).excess

    model = scaled(known, 10)
    assert abs(excess(Variation())) < 0.01 and excess(Variation(centre_spread_voxels=0.8)) > 0.03


def test_a_model_beats_another_only_surely_and_by_enough(known, rng):
    def candidate(gain, noise):
        evidence = base + gain + noise * rng.normal(size=400)
        return Candidate(0, known, PatternTable(400, log_evidence=evidence, log_likelihood=np.full(400, 100.0)))

    base = rng.normal(0, 300, 400)
    holder = candidate(0, 0)
    assert candidate(2, 4).gain_over(holder) == pytest.approx((2, 0.2), abs=0.5)
    assert [candidate(*each).beats(holder, 0.005) for each in ((2, 4), (2, 400), (0.2, 0.1))] == [True, False, False]


def test_junk_hides_no_gain_of_the_other_patterns_but_a_further_class_may_gain_on_few(known, rng):
    def candidate(model, evidence):
        return Candidate(0, model, PatternTable(400, log_evidence=evidence))

    is_junk = np.arange(400) < 24
    holder = Candidate(0, known, PatternTable(400, log_evidence=np.zeros(400), component=components.DOUBLE * is_junk))
    assert candidate(known, 1 + rng.normal(size=400) + is_junk * rng.normal(0, 500, 400)).beats(holder, 0)
    on_few = rng.normal(size=400) + 100 * is_junk - 0.2
    assert not candidate(known, on_few).beats(holder, 0)
    assert candidate(replace(known, particles=2 * known.particles), on_few).beats(holder, 0)


def test_a_crowded_model_cannot_win_on_a_few_outliers_alone(known, rng):
    crowd = beam_directions.density(beam_directions.of(rng.normal([9, 0, 0, 0], 1, (500, 4))), "C1")[0]
    crowded, noise = known.with_particle(0, replace(known.particles[0], directions=crowd)), rng.normal(size=400)
    is_junk = np.arange(400) < 16
    even = Candidate(0, known, PatternTable(400, log_evidence=np.zeros(400), component=components.DOUBLE * is_junk))
    on_few, on_all = (
        Candidate(1, crowded, PatternTable(400, log_evidence=noise - noise.mean() + gains))
        for gains in (200.0 * is_junk, 0.5)
    )
    assert on_few.gain_over(even)[0] > 5 and even.is_preferred_to(on_few) and not on_few.is_preferred_to(even)
    assert on_all.is_preferred_to(even) and not even.is_preferred_to(on_all)


def test_the_variance_of_one_unknown_is_that_of_the_inverse(rng):
    roots, precisions = rng.normal(size=(5, N_UNKNOWNS, N_UNKNOWNS)), rng.random(N_UNKNOWNS)
    slopes, variances = np.zeros((5, N_UNKNOWNS + 1, N_UNKNOWNS)), np.zeros(5)
    slopes[:, :-1] = roots @ roots.swapaxes(1, 2)
    gaussians.find_variances(slopes, precisions, SIZE, variances)
    np.testing.assert_allclose(variances, np.linalg.inv(slopes[:, :-1] + np.diag(precisions))[:, SIZE, SIZE], rtol=1e-3)


@pytest.mark.parametrize(("photons", "has_several_peaks"), [(200, True), (3000, False)])
def test_only_patterns_with_several_peaks_are_pushed(simulation, geometry, known, rng, photons, has_several_peaks):
    patterns = recorded(simulation.experiment, 400, mean_photons=photons)[1]
    stage = replace(MERGE, is_pushed=True)
    states = [iteration.Iterating.begin(scaled(known, photons / 600), stage)]
    for _ in range(2):
        states.append(
            iteration.advance(
                states[-1], geometry, stage, lambda model, _: e_step(model, geometry, stage, patterns, rng)
            )
        )
    last, found, tried = (
        model.particles[0].intensity.coefficients[:, 1:]
        for model in (states[1].model, states[2].model, states[2].tried)
    )
    share = np.linalg.norm(tried - found) / np.linalg.norm(found - last)
    assert share == pytest.approx(MOMENTUM * has_several_peaks, abs=0.01)
