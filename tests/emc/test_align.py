"""Choosing thick shells, turning them onto each other, and blending them."""

from dataclasses import replace
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from semc_dask.data.photons import Photons
from semc_dask.data.rings import Rings
from semc_dask.emc.loop import m_step
from semc_dask.emc.shells import align, blend
from semc_dask.emc.shells.align import Chain, Link
from semc_dask.model.components import Model, Particle
from semc_dask.model.geometry import Geometry
from semc_dask.model.intensity import Intensity
from semc_dask.model.shell_model import ShellModel
from semc_dask.model.thick_shell import thick_shell
from semc_dask.preprocess import information, survey
from semc_dask.simulate.patterns import ring_detector, square_detector
from semc_dask.sphere import groups, harmonics
from semc_dask.sphere.rotations import rotated

SPANS = (range(2, 8), range(6, 12))
TURNS = Rotation.random(4, random_state=3).as_matrix()


@pytest.fixture(scope="module")
def rings():
    """Twelve exact rings, with a photon in each pixel."""
    detector = ring_detector(12, 40)
    return Geometry(Rings(detector, survey.choose_shells(detector, 4), detector.correction), 4.0)


@pytest.fixture(scope="module")
def square():
    detector = square_detector(41, 100, 2.5)
    return Geometry(Rings(detector, survey.choose_shells(detector, 6), detector.correction), 6.0)


def speckles(rng, count=12):
    coefficients = harmonics.random_coefficients(count, 7, rng)
    coefficients[:, 0] = 0
    coefficients *= 0.35 * harmonics.ROOT_4PI / np.sqrt(harmonics.angular_power(coefficients).sum(1))[:, None, None]
    return (coefficients + harmonics.flat(count, 7)).astype(np.complex64)


def linked(geometry, truth, turn, rng, outer=None):
    """The link between the truth's inner shell and its outer one turned, and whether patterns were asked for."""

    def sample():
        asked.append(True)
        intensity, q = Intensity(geometry.shells.radius_voxels.round(), truth), geometry.detector.q_voxels
        q = (
            q
            * (np.clip(geometry.detector.radius_voxels.round(), 1.001, 11.999) / geometry.detector.radius_voxels)[
                :, None
            ]
        )
        frames = [intensity.values(q @ r.T) for r in Rotation.random(100, random_state=1).as_matrix()]
        return Photons.from_dense(rng.poisson(np.maximum(frames, 0)))

    asked, parts = [], (truth[SPANS[0]], rotated(truth[SPANS[1]], turn) if outer is None else outer)
    models = [ShellModel(part, np.full(6, 7), 100.0, 200.0) for part in parts]
    return align.link(geometry, SPANS, *models, sample), bool(asked)


@pytest.mark.parametrize("turn", TURNS)
def test_a_link_undoes_the_turn_between_two_shells(rings, rng, turn):
    link, asked = linked(rings, speckles(rng), turn, rng)
    np.testing.assert_allclose(link.matrix @ turn, np.eye(3), atol=1e-3)
    np.testing.assert_allclose([link.correlation, *link.correlations], 1, atol=1e-4)
    np.testing.assert_allclose(link.radius_voxels, rings.shells.radius_voxels[6:8])
    assert link.holds and not asked


@pytest.mark.parametrize("turn", TURNS)
def test_the_patterns_settle_what_a_symmetric_overlap_cannot(rings, rng, turn):
    truth = speckles(rng)
    truth[6:8] = groups.symmetrised(truth[6:8], "D2")
    link, asked = linked(rings, truth, turn, rng)
    np.testing.assert_allclose(link.matrix @ turn, np.eye(3), atol=1e-2)
    assert link.holds and asked


@pytest.mark.parametrize("symmetric", [slice(8), slice(6, None)])
def test_turns_that_a_whole_shells_symmetry_makes_alike_are_no_rivals(rings, rng, symmetric):
    truth = speckles(rng)
    truth[symmetric] = groups.symmetrised(truth[symmetric], "D2")
    link, asked = linked(rings, truth, TURNS[0], rng)
    assert link.holds and not asked


def test_a_link_is_ambiguous_if_the_patterns_are_too_faint_to_settle_it(rings, rng):
    truth = speckles(rng)
    truth[6:8], truth[8:, 1:] = groups.symmetrised(truth[6:8], "D2"), 0.02 * truth[8:, 1:]
    link, _ = linked(rings, truth, TURNS[0], rng)
    assert link.correlation > 0.99 and link.is_ambiguous and not link.holds


def test_no_link_holds_to_another_a_flat_or_a_diverged_shell(rings, rng):
    for outer in (speckles(rng, 6), harmonics.flat(6, 7), np.nan * harmonics.flat(6, 7)):
        assert not linked(rings, speckles(rng), None, rng, outer)[0].holds


@pytest.mark.parametrize(
    ("correlations", "retries", "suspect", "sound"),
    [
        ((0.9, 0.9), (0, 0, 0), None, [0, 1, 2]),
        ((0.2, 0.9), (0, 0, 0), 0, [1, 2]),
        ((0.9, 0.2), (0, 0, 0), 2, [0, 1]),
        ((0.9, 0.2), (0, 0, 1), 1, [0, 1]),
        ((0.2, 0.2), (0, 0, 0), 1, [2]),
    ],
)
def test_a_chain_blames_the_shell_that_no_neighbour_agrees_with(correlations, retries, suspect, sound):
    links = tuple(Link(turn, value, None, None) for turn, value in zip(TURNS, correlations, strict=False))
    chain = Chain(None, np.array([10, 20, 30]), np.array(retries), links)
    assert (chain.suspect, chain.sound) == (suspect, sound)
    matrices = chain.matrices()
    np.testing.assert_allclose(matrices[chain.anchor], np.eye(3), atol=1e-12)
    for inner, link in enumerate(links):
        np.testing.assert_allclose(matrices[inner] @ link.matrix, matrices[inner + 1], atol=1e-12)


def test_blending_undoes_each_shells_own_scale_and_counts_each_photon_once(square, rng):
    count, radii = len(square.shells), m_step.sphere_radii(square)
    shells = [thick_shell(square, span) for span in (range(5), range(2, 8), range(5, count))]
    truth, parts = speckles(rng, len(radii)), []
    for shell, scale in zip(shells, np.float32([0.5, 1, 3]), strict=True):
        own = np.isin(radii, m_step.sphere_radii(shell))
        model = Model((Particle(Intensity(radii[own], truth[own] * scale)),), ())
        parts.append(SimpleNamespace(model=model, merged=[(truth[own], harmonics.flat(own.sum(), 7) / scale)]))
    guess, (photons, exposure) = blend.on_spheres(shells, parts, anchor=1)
    inner, outer = square.detector.range_voxels(1)
    seen = (radii > inner) & (radii < outer)
    np.testing.assert_allclose(photons[seen], truth[seen], atol=1e-4)
    np.testing.assert_allclose(exposure[seen], harmonics.flat(seen.sum(), 7), atol=1e-4)
    np.testing.assert_allclose(guess.coefficients[seen], truth[seen], atol=1e-4)


def test_one_shell_fades_into_the_next_and_what_none_holds_is_flat(rings):
    parts = [harmonics.flat(6, 3), 5 * harmonics.flat(6, 3)]
    parts[1][:, 1, 0] = 5
    found = blend.on_thin_shells([thick_shell(rings, span) for span in (range(6), range(3, 9))], parts)
    np.testing.assert_allclose(found[:, 1, 0], [0, 0, 0, 0, 0.5, 1, 1, 1, 1, 0, 0, 0], atol=0.01)
    np.testing.assert_allclose(harmonics.means(found), 1, atol=1e-6)


@pytest.mark.parametrize("with_flaws", [False, True])
def test_the_information_of_a_rippled_ring_is_its_gain_over_a_flat_one(rings, rng, with_flaws):
    """Odd rings ripple. Neither a gap nor a lobed background is taken for a feature of the particle."""
    detector, ring_of = rings.detector, rings.shells.ring_of
    weight = detector.correction * ~(with_flaws & (abs(detector.azimuth_rad) < 0.2))
    background = with_flaws * weight * 0.2 * (1 + np.cos(6 * detector.azimuth_rad))
    ripple = 0.4 * (ring_of % 2) * np.cos(4 * (detector.azimuth_rad - rng.uniform(0, 7, (4000, 1))))
    expected = weight * (1 + ripple) + background
    flat = weight + background + 1e-30
    gains = rings.shells.sums((expected * np.log(expected / flat + 1e-30) - expected + flat).mean(0))
    geometry = replace(rings, shells=Rings(detector, ring_of, weight, background))
    nats = information.orientation_nats(geometry, Photons.from_dense(rng.poisson(expected)))
    np.testing.assert_allclose(nats[3:], gains[3:], rtol=0.15, atol=0.15)


def test_there_are_as_many_shells_as_can_each_orient_a_pattern(square):
    count = len(square.shells)
    falling = 0.8 ** np.arange(count)
    chosen = [information.choose_spans(square, falling * total / falling.sum()) for total in (0, 6, 15, 100)]
    assert list(map(len, chosen)) == [1, 1, 2, 3]
    # The shells are thick where the information is thin.
    assert len(chosen[3][2]) > len(chosen[3][0]) < len(information.choose_spans(square, 100 * falling[::-1])[0])
    for given in range(1, information.most_shells(square) + 1):
        for nats in (falling, falling[::-1], 0 * falling):
            spans = information.choose_spans(square, nats, given)
            assert len(spans) == given and spans[0].start == 0 and spans[-1].stop == count
            assert all(a.start < b.start < a.stop < b.stop for a, b in pairwise(spans))
