"""The verdict, on made-up evidence: each warning by itself, and what the headline may claim."""

import json
from dataclasses import replace

import numpy as np
import pytest

from semc_dask.analysis import halves, verdict
from semc_dask.analysis.fit import Fit
from semc_dask.analysis.halves import HalfScores
from semc_dask.data.pattern_table import OUTLIER, USED, PatternTable
from semc_dask.emc.shells.align import Chain, Link
from semc_dask.model.intensity import Intensity
from semc_dask.sphere import harmonics
from tests.known import BANDLIMIT, exact_coefficients

RADII, COUNT = np.arange(3.0, 23), 600


@pytest.fixture(scope="module")
def sound(simulation, geometry):
    """Evidence that gives no warning. The halves agree out to the detector's corners."""
    radii = geometry.sphere_radii()
    intensity = Intensity(radii, exact_coefficients(simulation.experiment, radii, BANDLIMIT))
    return verdict.Evidence(
        geometry=geometry,
        intensity=intensity,
        fits=PatternTable(COUNT, quaternion=simulation.quaternions[:COUNT], log_likelihood=np.full(COUNT, 50)),
        scores=scores(),
        why_unchecked="There were no halves.",
        most_bandlimit=127,
        symmetry="C1",
        self_rotation_cc=None,
        from_start_model=False,
        is_sum_of_halves=True,
        is_refined=True,
        chain=chain(0.99),
        doubts=(),
        voxel_per_angstrom=0.01,
        fit=fit(),
        halves=(intensity, intensity),
    )


def scores(cc_half=0.95, agreement=0.99, cc_noise_limit=0.999):
    return HalfScores(RADII, cc_half + 0 * RADII, 0.97 + 0 * RADII, agreement, cc_noise_limit)


def chain(correlation, is_ambiguous=False):
    link = Link(np.eye(3), correlation, np.array([8.0]), np.array([correlation]), is_ambiguous)
    return Chain(np.array([[3.0, 10], [6, 16]]), np.ones(2), np.zeros(2, int), (link,))


def fit(*lacking, excess=0.01, error=0.002):
    return Fit(excess, error, frozenset(lacking))


def of_revolution(evidence):
    """A rod along z."""
    radii, mesh = evidence.intensity.radius_voxels, harmonics.quadrature(BANDLIMIT)
    maps = np.sinc(np.multiply.outer(radii / evidence.geometry.fringe_voxels, mesh.directions()[2])) ** 2
    return Intensity(radii, mesh.analyse(maps.astype(np.float32)))


def one_view(evidence):
    return evidence.fits.having(quaternion=np.tile([1, 0.1, 0.2, 0], (COUNT, 1)))


def misfits(evidence, are_droplets):
    is_misfit = np.arange(COUNT) % 3 == 0
    return evidence.fits.having(flag=np.where(is_misfit, OUTLIER, USED), is_droplet=is_misfit & are_droplets)


def apart_along_z(evidence):
    """Halves with the same features round the equator, and opposite ones at the poles."""
    radii, mesh = evidence.intensity.radius_voxels, harmonics.quadrature(23)
    x, y, z = mesh.directions()
    maps = (5 + x * y + sign * z**8 * (x * x - y * y) * 50 for sign in (1, -1))
    return tuple(Intensity(radii, mesh.analyse(np.float32(each[None])).repeat(len(radii), 0)) for each in maps)


def cut_off(evidence):
    coefficients = harmonics.resized(evidence.intensity.coefficients, 3)
    return {"intensity": replace(evidence.intensity, coefficients=coefficients), "most_bandlimit": 3}


def with_floor(evidence):
    coefficients = evidence.intensity.coefficients.copy()
    coefficients[:, 0, 0] *= 2
    return {"intensity": replace(evidence.intensity, coefficients=coefficients)}


def without_speckles(evidence):
    fits = evidence.fits.having(log_likelihood=np.full(COUNT, 0.1))
    return {"scores": scores(0.1), "fits": fits.take(np.arange(20)), "fit": fit(excess=2, error=3)}


WARNINGS = [
    ("unchecked", "There were no halves", lambda _: {"scores": None}),
    ("unresolved", "Raise --max-bandlimit", cut_off),
    ("unresolved", "do not agree", lambda _: {"scores": scores(0.1), "fit": fit("size")}),
    ("unresolved", "show no particle", without_speckles),
    ("unresolved", "beyond the start", lambda _: {"scores": scores(np.where(RADII < 12, 0.95, 0)), "start_voxels": 10}),
    ("doubtful", "only aligned", lambda _: {"is_refined": False, "chain": None}),
    ("doubtful", "wrong optimum", lambda _: {"is_sum_of_halves": False, "scores": scores(agreement=0.7)}),
    ("doubtful", "They are noisy", lambda _: {"is_sum_of_halves": False, "scores": scores(0.7, 0.7, 0.7)}),
    ("doubtful", "only 0.20 where they overlap", lambda _: {"is_refined": False, "chain": chain(0.2)}),
    ("doubtful", "several different turns", lambda _: {"is_refined": False, "chain": chain(0.99, True)}),
    ("doubtful", "too faint", lambda e: {"fits": e.fits.having(log_likelihood=np.ones(COUNT))}),
    ("doubtful", "start model", lambda _: {"from_start_model": True}),
    (
        "doubtful",
        "support the symmetry C2",
        lambda _: {"symmetry": "C2", "self_rotation_cc": 0.3, "fit": fit(error=0.1)},
    ),
    ("doubtful", "depends on the direction", lambda e: {"fits": one_view(e), "halves": apart_along_z(e)}),
    ("doubtful", "--without size", lambda _: {"fit": fit("size", excess=0.5), "turned_off": frozenset({"size"})}),
    ("doubtful", "beam centre", lambda _: {"fit": fit("centre")}),
    ("doubtful", "could not be learnt", lambda _: {"fit": fit("background")}),
    ("doubtful", "preferred orientation", lambda _: {"fit": fit("directions")}),
    ("doubtful", "Leave out --no-refine", lambda _: {"fit": fit("size"), "is_refined": False}),
    ("doubtful", "more than their Poisson noise, by 40%", lambda _: {"fit": fit(excess=0.4)}),
    ("doubtful", "round background", with_floor),
    (
        "doubtful",
        "vary about that axis",
        lambda e: {"intensity": of_revolution(e), "fits": e.fits.having(log_likelihood=np.full(COUNT, 10))},
    ),
    ("doubtful", "may be stretched", lambda e: {"intensity": of_revolution(e), "has_preferred_views": True}),
    ("doubtful", "another length", lambda e: {"intensity": of_revolution(e), "is_refined": False}),
    ("doubtful", "still changing", lambda _: {"is_settled": False}),
    ("doubtful", "200 patterns do not fit", lambda e: {"fits": misfits(e, False)}),
    ("doubtful", "The gain looks wrong", lambda _: {"doubts": ("The gain looks wrong",)}),
]


@pytest.mark.parametrize(("word", "words", "changes"), WARNINGS, ids=[row[1] for row in WARNINGS])
def test_each_flaw_gives_its_own_warning_and_no_sure_headline(sound, word, words, changes):
    summary = verdict.summarise(replace(sound, **changes(sound)))
    (warning,) = summary["warnings"]
    assert words in warning and summary["verdict"] == word
    assert "agree to" not in summary["headline"]
    assert ("doubtful" in summary["headline"] and "may be" in summary["headline"]) == (word == "doubtful")
    json.dumps(summary, allow_nan=False)


def test_more_patterns_are_advised_only_if_they_show_a_particle(sound):
    empty = replace(sound, **without_speckles(sound))
    for evidence, is_advised in (empty, False), (replace(empty, fit=fit(excess=20, error=3)), True):
        summary = verdict.summarise(evidence)
        assert summary["shows_particle"] == ("too few" in " ".join([summary["headline"], *summary["warnings"]]))
        assert summary["shows_particle"] == is_advised


def test_an_unchecked_volume_is_still_warned_of_uneven_views(sound):
    warnings = verdict.summarise(replace(sound, scores=None, halves=(), fits=one_view(sound)))["warnings"]
    assert len(warnings) == 2 and "uneven" in warnings[1]


@pytest.mark.parametrize(
    "changes",
    [
        lambda _: {},
        lambda _: {"chain": chain(0.2)},
        lambda _: {"fit": fit(excess=0.4, error=0.2)},
        lambda _: {"symmetry": "C2", "self_rotation_cc": 0.9},
        lambda _: {"symmetry": "C2", "self_rotation_cc": 0.3},
        lambda e: {"fit": fit(excess=0.15), "fits": e.fits.having(log_likelihood=np.full(COUNT, 3))},
        lambda e: {"fits": misfits(e, True)},
        lambda e: {"fits": one_view(e)},
    ],
    ids=[
        "nothing",
        "shells that were mended",
        "an unsure excess",
        "a supported symmetry",
        "a symmetry that the patterns fit",
        "the excess of faint patterns",
        "droplets",
        "even halves",
    ],
)
def test_what_does_no_harm_gives_no_warning(sound, changes):
    summary = verdict.summarise(replace(sound, **changes(sound)))
    assert (summary["verdict"], summary["warnings"]) == ("resolved", [])


@pytest.mark.parametrize("changes", [{}, {"is_settled": False}, {"scores": scores(np.where(RADII < 21, 0.95, 0))}])
def test_the_headline_claims_nothing_past_the_edge(sound, changes):
    summary = verdict.summarise(replace(sound, **changes))
    assert summary["corner_resolution_voxels"] - 2 > summary["resolution_voxels"] == summary["edge_voxels"]
    assert summary["corner_resolution_angstrom"] == pytest.approx(100 / summary["corner_resolution_voxels"])
    assert f" {summary['resolution_angstrom']:.1f} Å" in summary["headline"]
    inside = verdict.summarise(replace(sound, scores=scores(np.where(RADII < 12, 0.95, 0))))
    assert inside["corner_resolution_voxels"] is inside["corner_resolution_angstrom"] is None


def test_cc_half_falls_below_the_filtered_halves_correlation_when_photons_are_few(sound, geometry, rng):
    noisy = [
        replace(sound.intensity, coefficients=sound.intensity.coefficients + 0.01 * noise)
        for noise in harmonics.random_coefficients(2, sound.intensity.bandlimit, rng)
    ]
    many, few = (halves.scores(*noisy, geometry, count, 100) for count in (10**9, 3))
    mesh = harmonics.quadrature(sound.intensity.bandlimit)
    areas = np.broadcast_to(mesh.areas, mesh.directions().shape[1:]).ravel()
    maps = np.stack([mesh.synthesise(half.at(few.radius_voxels)).reshape(-1, len(areas)) for half in noisy], axis=1)
    bare = [c[0, 1] / np.sqrt(c[0, 0] * c[1, 1]) for c in (np.cov(pair, aweights=areas) for pair in maps)]
    np.testing.assert_allclose([few.correlation, many.correlation, many.cc_half], [bare] * 3, atol=2e-3)
    assert (few.cc_half < few.correlation).all() and np.mean(few.correlation - few.cc_half) > 0.05


@pytest.mark.parametrize(("n_patterns", "gain_nats", "reaches_edge"), [(10**6, 100, True), (10**6, 0.02, False)])
def test_halves_that_both_lack_the_speckles_are_believed_only_if_the_patterns_would_have_shown_them(
    sound, geometry, n_patterns, gain_nats, reaches_edge
):
    coefficients = sound.intensity.coefficients.copy()
    coefficients[:, 1:] /= 3
    smooth = replace(sound.intensity, coefficients=coefficients)
    found = halves.scores(smooth, smooth, geometry, n_patterns, gain_nats)
    assert found.correlation.min() > 0.999
    assert (found.cc_half[found.radius_voxels == 17] > 0.5) == reaches_edge
