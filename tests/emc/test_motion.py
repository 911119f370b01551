"""The model of a motion, its kernels and its M-step, for a known particle that stretches."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from semc_dask.analysis.modes import correlate_coordinates, match_coordinates, measure_dependence
from semc_dask.analysis.stretch import fit_stretch
from semc_dask.constants.loop import FLOOR
from semc_dask.constants.motion import STRETCH_SHARE
from semc_dask.data.pattern_table import PatternTable
from semc_dask.data.photons import Photons
from semc_dask.emc.loop import m_step, modes, pixel_lists, rendering
from semc_dask.emc.loop.e_step import e_step
from semc_dask.emc.loop.evidence import Prepared
from semc_dask.emc.loop.iteration import Iterating, advance
from semc_dask.emc.loop.stage import Stage
from semc_dask.emc.loop.sums import MotionSums
from semc_dask.model.components import N_UNKNOWNS, Beam, Model, Particle
from semc_dask.model.intensity import Intensity
from semc_dask.model.motion import FIRST_TERMS, Motion, add_mode, raise_to_powers
from semc_dask.simulate.shots import Variation
from semc_dask.sphere import harmonics, rotations
from tests.emc.test_loop import evaluate, recorded
from tests.known import BANDLIMIT, exact_coefficients

STRAIN = 0.06


def stretched(experiment, radii, strain, axis=(0, 0, 1)):
    """The exact intensity of the beads, with their places stretched at constant volume."""
    along = np.outer(axis, axis)
    matrix = np.exp(strain) * along + np.exp(-strain / 2) * (np.eye(3) - along)
    particle = replace(experiment.particle, positions=experiment.particle.positions @ matrix)
    scale = experiment.truth().max() / (moved := replace(experiment, particle=particle)).truth().max()
    return Intensity(radii, exact_coefficients(moved, radii, BANDLIMIT)).scaled(scale)


def differ(first, second, geometry):
    """The largest relative error of any shell."""
    a, b = (each.at(geometry.shells.radius_voxels) for each in (first, second))
    return np.sqrt(harmonics.angular_power(a - b).sum(1) / harmonics.angular_power(b).sum(1)).max()


@pytest.fixture(scope="module")
def rigid(simulation, geometry):
    intensity = stretched(simulation.experiment, m_step.sphere_radii(geometry), 0)
    return Particle(intensity, log_fluence=-0.08, fluence_spread=0.4, search_bandlimit=15, annealing_photons=300.0)


def at_random(particle, n_modes, rng):
    """With terms that are turned copies of its intensity."""
    turns = rotations.from_quaternions(rng.normal(size=(FIRST_TERMS[n_modes], 4)))
    terms = tuple(particle.intensity.turned(turn).scaled(rng.uniform(0.02, 0.08)) for turn in turns)
    return replace(particle, motion=Motion(terms, rng.normal(0, 0.1, len(terms))))


def alone(particle, geometry):
    return Model((particle,), (Beam(np.zeros(len(geometry.detector))),), fixed=frozenset({"background", "size"}))


def prepared(particle, geometry):
    return Prepared(particle, alone(particle, geometry), geometry)


@pytest.mark.parametrize("n_modes", [1, 2, 3])
def test_the_kernels_read_what_the_particle_is_when_stopped_at_its_coordinates(rigid, geometry, n_modes, rng):
    particle, pixels = at_random(rigid, n_modes, rng), np.flatnonzero(geometry.detector.mask == 0)
    coordinates = rng.normal(size=(1, 3)) * (np.arange(3) < n_modes)
    fits = PatternTable(1, quaternion=rng.normal(size=(1, 4)), coordinate=coordinates)
    still = replace(particle, intensity=particle.motion.move(particle.intensity, coordinates[0, :n_modes]), motion=None)
    spheres = prepared(still, geometry).spheres._replace(maps=prepared(still, geometry).unfloored)
    (found,), (plain,) = (
        rendering.render(each, geometry.detector, pixels, fits)
        for each in (prepared(particle, geometry).spheres, spheres)
    )
    expected = np.maximum(plain[rendering.SIGNAL], FLOOR * found[rendering.ROUND_SIGNAL])
    np.testing.assert_allclose(found[rendering.SIGNAL], expected, rtol=2e-3)


@pytest.mark.parametrize("n_modes", [1, 3])
def test_the_slopes_by_all_unknowns_are_those_of_the_kernels_own_value(simulation, rigid, geometry, n_modes, rng):
    spheres, count = prepared(at_random(rigid, n_modes, rng), geometry).spheres, N_UNKNOWNS + n_modes
    detector, matrix = geometry.detector, rotations.from_quaternions(simulation.quaternions[0])
    points = pixel_lists.lists_for_fit(geometry, 0, np.full(len(detector), 0.1), len(detector))[0]

    def fit(unknowns):
        slopes, turned = np.zeros((count + 1, count)), rotations.from_vector(unknowns[:3]) @ matrix
        entries = simulation.photons.view(0, 1).arrays, Photons.empty(1).arrays
        return evaluate(spheres, points, *entries, turned, unknowns, slopes), slopes

    at = np.append(np.zeros(N_UNKNOWNS), rng.uniform(0.5, 1.5, n_modes))
    slopes = fit(at)[1]
    widths = np.diag(slopes) ** -0.5
    gradient = [(fit(at + step)[0] - fit(at - step)[0]) / 0.2 for step in 0.1 * np.diag(widths)]
    np.testing.assert_allclose(slopes[-1] * widths, gradient, atol=0.15)
    np.testing.assert_array_equal(slopes[:-1], slopes[:-1].T)
    assert np.linalg.eigvalsh(slopes[:-1] * np.outer(widths, widths)).min() > 0


def test_other_coordinates_give_each_particle_the_intensity_that_it_had(rigid, geometry, rng):
    particle, old = at_random(rigid, 2, rng), rng.normal(size=(500, 2))
    new = old[:, ::-1] * [1, -1]
    mean, motion = modes.change_coordinates(particle.intensity, particle.motion, old, new)
    for before, after in zip(old[:3], new[:3], strict=True):
        assert differ(motion.move(mean, after), particle.motion.move(particle.intensity, before), geometry) < 1e-4
    np.testing.assert_allclose(motion.weigh(new).mean(0), 0, atol=1e-9)


def test_a_size_that_follows_the_coordinate_moves_into_the_mode(rigid, geometry, rng):
    old = 0.3 + 1.2 * rng.normal(size=(2000, 1))
    logs = 0.02 * (old[:, 0] - old.mean()) + rng.normal(0, 0.005, 2000)
    sums = MotionSums(np.zeros(0), old, logs, np.ones(2000))
    mean, motion = modes.standardise(rigid.intensity, add_mode(None, rigid.intensity, old), sums)
    radii, size = mean.radius_voxels, np.exp(0.02 * old.std())
    larger = Intensity(radii, rigid.intensity.at(radii * size)).scaled(size**6)
    assert differ(motion.move(mean, np.ones(1)), larger, geometry) < 0.15 * differ(rigid.intensity, larger, geometry)


def stretching(experiment, rigid):
    """With the polynomial that follows its exact stretches best."""
    places, radii = stats.norm.ppf(np.linspace(0.01, 0.99, 9))[:, None], rigid.intensity.radius_voxels
    volumes = [stretched(experiment, radii, STRAIN * place).coefficients for (place,) in places]
    fit = np.linalg.pinv(np.column_stack([np.ones(len(places)), raise_to_powers(places)]))
    first, *terms = (Intensity(radii, each.astype(np.complex64)) for each in np.tensordot(fit, volumes, 1))
    return replace(rigid, intensity=first, motion=Motion(tuple(terms), np.zeros(len(terms))))


def test_a_mode_is_learnt_from_rough_coordinates_and_is_known_for_a_stretch(simulation, rigid, geometry, rng):
    bright = replace(simulation.experiment, mean_photons=18_000)
    shots, photons = recorded(bright, 1200, variation=Variation(strain_spread=STRAIN))
    geometry = replace(geometry, shells=replace(geometry.shells, weight=30 * geometry.shells.weight))
    model, stage = alone(rigid.mapped(lambda each: each.scaled(30)), geometry), Stage("Refine", BANDLIMIT, n_searches=0)
    posed = PatternTable(len(photons), quaternion=shots.quaternion, fluence=shots.fluence)
    fits = e_step(model, geometry, stage, photons, rng, posed).fits
    rough = (shots.strain / STRAIN + rng.normal(size=len(fits)))[:, None] / np.sqrt(2)
    (particle,), last = model.particles, fits.having(coordinate=np.pad(rough, ((0, 0), (0, 2))))
    model = model.with_particle(0, replace(particle, motion=add_mode(None, particle.intensity, rough)))
    state = Iterating.begin(model, stage, last=last)
    for _ in range(6):
        state = advance(
            state, geometry, stage, lambda tried, placed: e_step(tried, geometry, stage, photons, rng, placed)
        )
    model, last = state.model, state.fits
    exact = alone(stretching(simulation.experiment, rigid).mapped(lambda each: each.scaled(30)), geometry)
    best = e_step(exact, geometry, stage, photons, rng, posed).fits
    learnt, most = (stats.spearmanr(each.coordinate[:, 0], shots.strain)[0] for each in (last, best))
    assert most > 0.95 and learnt > most - 0.02
    assert (last.log_evidence - fits.log_evidence).mean() > 1
    low, middle, high = (model.particles[0].stopped_at(np.array([place])).intensity for place in (-0.5, 0, 0.5))
    found = fit_stretch(middle, replace(middle, coefficients=high.coefficients - low.coefficients), geometry)
    assert found.share > 0.8 and found.axis[2] > 0.98
    assert found.strain == pytest.approx(STRAIN, rel=0.2)


def test_a_stretch_is_measured_along_any_axis_and_a_change_of_shape_is_none(simulation, rigid, geometry, rng):
    experiment, mean, axis = simulation.experiment, rigid.intensity, np.array([2, -3, 6]) / 7
    change = stretched(experiment, mean.radius_voxels, -0.01, axis).coefficients - mean.coefficients
    found = fit_stretch(mean, replace(mean, coefficients=change), geometry)
    assert found.share > 0.97 and found.strain == pytest.approx(-0.01, rel=0.1)
    np.testing.assert_allclose(found.axis, axis, atol=0.03)
    positions = experiment.particle.positions
    shaken = replace(experiment.particle, positions=positions + rng.normal(0, 0.01, positions.shape))
    other = stretched(replace(experiment, particle=shaken), mean.radius_voxels, 0)
    assert (
        fit_stretch(mean, replace(mean, coefficients=other.coefficients - mean.coefficients), geometry).share
        < STRETCH_SHARE
    )


def test_halves_that_number_and_sign_their_modes_differently_are_matched(rigid, geometry, rng):
    particle, (first, second) = at_random(rigid, 2, rng), rng.uniform(-1.7, 1.7, (2, 3000, 2))
    swapped = second[:, ::-1] * [1, -1]
    other = *modes.change_coordinates(particle.intensity, particle.motion, second, swapped), swapped
    found = match_coordinates(other, (particle.intensity, particle.motion, first), geometry)
    np.testing.assert_allclose(found, second, atol=0.15)
    assert correlate_coordinates(second, swapped) == pytest.approx(1)
    assert correlate_coordinates(second, np.column_stack([second[:, 0], first[:, 1]])) < 0.1


def test_the_monomials_stay_bounded_and_each_mode_extends_those_before(rng):
    coordinates = rng.normal(size=(5, 3))
    np.testing.assert_array_equal(
        raise_to_powers(coordinates)[:, : FIRST_TERMS[2]], raise_to_powers(coordinates[:, :2])
    )
    assert abs(raise_to_powers(1e6 * coordinates)).max() < 40


def test_a_coordinate_that_only_bends_the_path_of_another_depends_on_it(rng):
    first, free = rng.normal(size=(2, 1000))
    assert measure_dependence(np.column_stack([first, free])) < 0.15
    assert measure_dependence(np.column_stack([first, first**2 - 1 + 0.5 * free])) > 0.8
    assert correlate_coordinates(*np.zeros((2, 100, 1))) == 0
