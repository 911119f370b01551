"""From an intensity to a density, and what is said of it."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from semc_dask.phasing.compare import Map, compare_densities
from semc_dask.phasing.diameter import fringe_voxels
from semc_dask.phasing.options import Mask, Options
from semc_dask.phasing.problem import Amplitudes, Grid
from semc_dask.phasing.sampling import Cube, radii, shell_means
from semc_dask.phasing.support import symmetrised
from semc_dask.phasing.thresholds import crossing
from semc_dask.simulate.particles import Particle, built_in
from tests.phasing.known import DIAMETER_ANGSTROM, LUMP, agreement, cube, phased, true_map


def noisy(values, rng, photons_at_edge):
    scale = photons_at_edge / np.nanmean(values[abs(radii(len(values)) - len(values) // 2 + 1) < 1])
    return np.where(np.isnan(values), np.nan, rng.poisson(np.nan_to_num(values) * scale))


@pytest.mark.parametrize(("fringe", "half_size"), [(3, 20), (7, 30), (19, 70)])
def test_the_diameter_of_a_ball_is_first_overestimated_and_then_measured(fringe, half_size):
    x = np.pi * np.maximum(radii(2 * half_size + 1), 0.5) / fringe
    values = np.where(x > 2, ((np.sin(x) - x * np.cos(x)) / x**3) ** 2, np.nan)
    assert fringe / 1.45 < fringe_voxels(Cube(values, half_size), half_size) <= fringe
    assert phased(values, fringe=fringe, options=Options(starts=2)).summary["diameter_angstrom"] == pytest.approx(
        100, rel=0.08
    )


def test_noisy_halves_give_the_particle_centred_and_in_one_piece(rng):
    first, second = (noisy(cube(), rng, 3) for _ in range(2))
    found = phased(first + second, first, second, verdict="resolved")
    (density, *halves), entry = found.maps, found.summary
    assert agreement(density, entry).fsc.mean() > 0.97
    assert ndimage.center_of_mass(density.clip(0)) == pytest.approx([len(density) // 2] * 3, abs=0.3)
    assert density.max() == 1 and ndimage.label(density > 0.1)[1] == 1
    assert all(0.98 < np.corrcoef(half.ravel(), density.ravel())[0, 1] < 1 for half in halves)
    assert (entry["verdict"], entry["warnings"], entry["resolution_angstrom"]) == ("resolved", [], pytest.approx(20))
    assert entry["diameter_angstrom"] == pytest.approx(100, rel=0.2)
    assert len(entry["radius_voxels"]) == len(entry["fsc"]) == len(entry["prtf"]) and min(entry["prtf"][:4]) > 0.9


def test_the_resolution_ends_where_the_halves_part():
    reach = radii(41)
    others = [cube(Particle(turn.apply(LUMP.positions))) for turn in Rotation.random(3, random_state=1)]
    found = phased(*(np.where(reach < 12, cube(), other) for other in others), verdict="resolved")
    assert found.summary["limited_by"] == "phases" and 6 < found.summary["resolution_voxels"] < 1.15 * 12


def test_halves_that_agree_only_because_both_are_blurred_are_held_to_cc_half():
    places = np.arange(3.0, 21)
    found = phased(*[cube()] * 3, verdict="resolved", cc_half=(places, np.where(places < 12, 1.0, 0.1)))
    assert min(found.summary["fsc"]) > 0.8
    assert (found.summary["limited_by"], found.summary["resolution_voxels"]) == ("intensity", pytest.approx(12, abs=1))


def test_data_past_the_largest_grid_are_told_so_and_not_doubted_for_it(monkeypatch):
    monkeypatch.setattr("semc_dask.phasing.problem.MOST_SIZE", 21)
    entry = phased(*[cube()] * 3, verdict="resolved").summary
    assert (entry["verdict"], entry["limited_by"]) == ("resolved", "grid")
    assert "its grid ends at 21 points" in entry["warnings"][0]


def test_an_unresolved_intensity_is_not_phased():
    found = phased(cube(), verdict="unresolved")
    assert found.maps == () and found.summary["verdict"] == "unresolved"
    assert "the intensity is unresolved" in found.summary["headline"]


def test_an_unmeasured_cone_is_filled_in_and_named():
    values = cube()
    values[abs(np.arange(41) - 20) > 0.85 * radii(41)] = np.nan
    found = phased(values)
    assert agreement(found.maps[0], found.summary).fsc.mean() > 0.93
    assert found.summary["verdict"] == "unchecked" and found.summary["resolution_angstrom"] is None
    assert "unmeasured" in found.summary["warnings"][0]


@pytest.mark.parametrize(
    ("changes", "words"),
    [({"hole": 1.8}, "low-order shape is not determined"), ({"fringe": 1.5, "half_size": 9, "hole": 0}, "too coarse")],
)
def test_an_answer_that_cannot_be_unique_says_so(changes, words):
    (warning,) = phased(cube(**changes), options=Options(starts=2)).summary["warnings"]
    assert words in warning


def test_a_symmetry_is_imposed_only_if_the_particle_has_it():
    wheel = built_in("wheel")
    found = phased(cube(wheel), symmetry="C7")
    density = found.maps[0]
    assert found.summary["symmetry"] == "C7" and agreement(density, found.summary, wheel).fsc.mean() > 0.97
    assert abs(symmetrised(density, np.full(3, len(density) // 2), "C7", 3) - density).max() < 0.01

    # A mirror plane gives the intensity a two-fold axis that the particle lacks.
    mirrored = Particle(np.vstack([LUMP.positions, LUMP.positions * [1, 1, -1]]))
    found = phased(cube(mirrored), symmetry="C2")
    assert found.summary["symmetry"] is None and "not imposed" in found.summary["warnings"][0]
    assert agreement(found.maps[0], found.summary, mirrored).fsc.mean() > 0.97


def test_a_given_support_fixes_the_hand():
    truth = true_map()
    inside = ndimage.binary_dilation(np.pad(truth.values > 0, 2))
    for mask, mirrored in ((inside, False), (np.flip(inside), True)):
        found = phased(cube(), options=Options(starts=4, support=Mask(mask, truth.voxel_angstrom)))
        scores = agreement(found.maps[0], found.summary)
        assert scores.fsc.mean() > 0.97 and scores.mirrored == mirrored


PLACES = (np.moveaxis(np.indices((81, 81, 81)), 0, -1) - 40) / 15


def with_and_without_the_ceiling(rng, monkeypatch, core, plug, starts=4):
    """A rounded shell with an off-centre core and a plug, and what phasing makes of it either way."""

    def body(radius, centre=(0, 0, 0), norm=2.0):
        return np.clip(15 * (radius - np.linalg.norm(PLACES - centre, norm, axis=-1)) + 0.5, 0, 1)

    true = body(0.85, norm=2.3) - 0.6 * body(0.68, norm=2.3) + core * body(0.4, (0.05, -0.1, 0.12))
    true += plug * body(0.16, (0, -0.55, 0.1))
    intensity = abs(np.fft.fftshift(np.fft.fftn(true)))[19:-19, 19:-19, 19:-19] ** 2
    values = np.where((radii(43) > 1.5) & (radii(43) <= 20), rng.poisson(3 * intensity) / 3, np.nan)
    options = Options(starts=starts)
    found = phased(values, fringe=3.0, options=options)
    with monkeypatch.context() as patch:
        patch.setattr("semc_dask.phasing.search.NEARLY_CENTROSYMMETRIC", 0)
        return true, found, phased(values, fringe=3.0, options=options)


def odd_part(density, zoom):
    at = np.array(ndimage.center_of_mass(np.maximum(density, 0))) + 15 * zoom * PLACES[24:-24, 24:-24, 24:-24]
    near = ndimage.map_coordinates(ndimage.gaussian_filter(density, 1.5 * zoom), np.moveaxis(at, -1, 0), order=1)
    return (near - np.flip(near)).ravel()


@pytest.mark.slow
def test_the_ceiling_brings_out_an_off_centre_core(monkeypatch):
    """The search is chaotic, so even the rounding of a CPU's BLAS changes a single score. Their median is steady."""
    scores = []
    for seed in range(9):
        true, *both = with_and_without_the_ceiling(np.random.default_rng(seed), monkeypatch, 0.3, 0.6, starts=40)
        zoom = 3.0 * DIAMETER_ANGSTROM / 81 / both[0].summary["voxel_angstrom"]
        scores.append([abs(np.corrcoef(odd_part(true, 1), odd_part(each.maps[0], zoom))[0, 1]) for each in both])
    level, free = np.median(scores, 0)
    assert level > max(free, 0.85)


def test_a_dense_core_refuses_the_ceiling(rng, monkeypatch):
    _, found, free = with_and_without_the_ceiling(rng, monkeypatch, 1.2, 0.0)
    np.testing.assert_array_equal(found.maps[0], free.maps[0])


def test_a_crossing_is_interpolated():
    places, curve = np.array([1.0, 2, 3]), np.array([0.9, 0.7, 0.3])
    assert [crossing(places, curve, level) for level in (1, 0.5, 0.1)] == [0, pytest.approx(2.5), np.inf]


@pytest.mark.parametrize("hand", [1, -1])
def test_densities_on_other_grids_are_turned_and_mirrored_onto_each_other(hand):
    turn = hand * Rotation.random(random_state=2).as_matrix()
    moving = Map.of_atoms(100 * LUMP.positions @ turn, np.ones(len(LUMP.positions)), 1.7)
    found = compare_densities(moving, true_map(), 12)
    assert found.fsc.min() > 0.98 and found.mirrored == (hand < 0)
    np.testing.assert_allclose(found.rotation, turn, atol=0.02)
    assert compare_densities(moving, true_map(built_in("helix")), 12).fsc[4:].mean() < 0.4


def test_each_amplitude_may_move_by_the_noise_of_its_shell(rng, monkeypatch):
    exact, grid = cube(), Grid(41, 1.0, 4.0, 2.4, 20.0)
    reach, noise = radii(41), rng.normal(size=exact.shape)
    features = np.sqrt(shell_means(exact**2) - shell_means(exact) ** 2)[np.rint(reach).astype(int).clip(0, 20)]
    # The noise is a fifth of the features from the radius 10 on, and so CC1/2 is 1 / (1 + 2 / 25).
    measured = Cube(np.maximum(exact + noise * features / 5 * (reach > 9.5), 0), 20)
    # As it stands, and not freed of its noise as another program's cube would be.
    monkeypatch.setattr(Cube, "precise", lambda own, _: own)
    cc_half = np.arange(21.0), np.where(np.arange(21) < 10, 1, 25 / 27)
    least, most = Amplitudes.of(measured, grid, cc_half).bounds()
    inner, outer = (reach > 4) & (reach < 9), (reach > 11) & (reach < 18)
    np.testing.assert_allclose(least[inner], most[inner])
    is_within = (least**2 <= exact) & (exact <= most**2)
    assert 0.45 < is_within[outer].mean() < 0.9
