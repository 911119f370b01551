"""The two halves, and the verdict."""

import json
from dataclasses import replace

import h5py
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import semc_dask
from semc_dask.analysis import halves, orientations
from semc_dask.analysis.halves import HalfScores
from semc_dask.data.photons import Photons
from semc_dask.formats.dragonfly.project import write_project
from semc_dask.model.intensity import Intensity
from semc_dask.reconstruct.loop import outline
from semc_dask.reconstruct.loop.sample import Sample
from semc_dask.sphere import harmonics
from semc_dask.store.reading import Store
from tests import plain


def error_of_estimate(simulation, result):
    summary, true = result.summary(), simulation.agreement(result.volume()).correlations
    cc_half = np.maximum(np.interp(np.arange(4.0, 16), summary["radius_voxels"], summary["cc_half"]), 0)
    return abs(np.sqrt(2 * cc_half / (1 + cc_half)) - true).mean()


def test_scores_match_sums_over_points_and_one_rotation_aligns_all_shells(stored, rng):
    geometry, turn = Store.open(stored).geometry, Rotation.random(random_state=2).as_matrix()
    radii, signal = geometry.sphere_radii(), harmonics.flat(1, 9) + 0.1 * harmonics.random_coefficients(1, 9, rng)
    sides = [signal + 0.05 * harmonics.random_coefficients(1, 9, rng) for _ in range(2)]
    first, second = (Intensity(radii, side.repeat(len(radii), 0)) for side in sides)
    a, b = (np.maximum(plain.evaluate(side, np.random.default_rng(0).normal(size=(20_000, 3))), 0) for side in sides)
    scores = halves.scores(first, second, geometry, 10**9, 100)
    np.testing.assert_allclose(scores.cc_half, np.corrcoef(a, b)[0, 1], atol=0.01)
    np.testing.assert_allclose(halves.rotation_onto(first.turned(turn), first, geometry), turn.T, atol=1e-3)


@pytest.mark.parametrize(
    ("curve", "radius"),
    [
        (lambda r: 1 - r / 60, 30),
        (lambda r: 0 * r + 0.9, 50),
        (lambda r: 0 * r + 0.1, None),
        (lambda r: np.where(r == 12, 0, 1 - r / 60), 30),
        (lambda r: np.where(abs(r - 20) < 2, 0.9, 0), None),
    ],
)
def test_the_resolution_is_where_cc_half_stays_below_one_half(curve, radius):
    radii = np.arange(5.0, 51)
    assert HalfScores(radii, curve(radii), radii, 1, 1).resolved_voxels(7) == pytest.approx(radius)


def test_evenness_is_the_share_of_the_sphere_that_is_covered():
    beams = orientations.beam_directions(Rotation.random(20_000, random_state=0).as_quat(scalar_first=True), "C1")
    assert orientations.evenness(beams) == pytest.approx(1, abs=0.01)
    assert orientations.evenness(beams[beams[:, 2] > 2 / 3]) == pytest.approx(1 / 3, abs=0.01)


def test_strong_data_are_resolved_to_the_edge(simulation, result):
    summary = json.loads(result.path.with_name("summary.json").read_text(encoding="utf-8"))
    assert summary == result.summary()
    assert (summary["verdict"], summary["limited_by"], summary["warnings"]) == ("resolved", "edge", [])
    assert summary["resolution_angstrom"] == pytest.approx(2.0 * 60 / summary["resolution_voxels"])
    assert summary["orientations"]["evenness"] > 0.9
    assert summary["settings"]["seed"] == 0 and summary["versions"]["numpy"] and summary["timings_seconds"]["import"]
    assert error_of_estimate(simulation, result) < 0.02
    with h5py.File(result.path) as file:
        np.testing.assert_allclose(np.bincount(file["patterns/half"]), 600, atol=1)


@pytest.mark.slow
def test_cc_half_follows_the_truth_on_poor_data(simulation, tmp_path, rng):
    frames = rng.binomial(plain.dense(simulation.photons.take(np.arange(100)), 1225), 0.08)
    config = write_project(tmp_path, simulation.experiment.detector, 2.0, [Photons.from_dense(frames)])
    config.write_text(config.read_text().replace("lambda", "# lambda"))
    result = semc_dask.run(config, tmp_path / "out", phase=False)
    assert simulation.agreement(result.volume()).mean_correlation < 0.95
    assert error_of_estimate(simulation, result) < 0.08
    assert result.summary()["resolution_angstrom"] is None


@pytest.mark.slow
def test_featureless_data_get_no_resolution_and_a_warning(simulation, tmp_path, rng):
    detector = simulation.experiment.detector
    frames = rng.poisson(3 * detector.correction / (1 + (detector.radius_voxels / 6) ** 2), (200, 1225))
    summary = semc_dask.run(
        write_project(tmp_path, detector, 2.0, [Photons.from_dense(frames)]), tmp_path / "o"
    ).summary()
    assert abs(np.mean(summary["cc_half"])) < 0.1
    assert (summary["verdict"], summary["resolution_angstrom"]) == ("unresolved", None)
    assert "Nothing was resolved" in summary["warnings"][0]


def test_dark_pulses_between_the_hits_do_not_empty_a_half(simulation, tmp_path):
    frames = plain.dense(simulation.photons.take(np.arange(200)), 1225) * (np.arange(200) % 2)[:, None]
    config = write_project(tmp_path, simulation.experiment.detector, 2.0, [Photons.from_dense(frames)])
    for half in Store.open(semc_dask.import_patterns(config, tmp_path / "store.zarr")).halves():
        assert np.mean(half.numbers() % 2) == pytest.approx(0.5, abs=0.02)


def test_a_doubt_about_the_input_makes_the_verdict_doubtful(simulation, tmp_path):
    config = write_project(tmp_path, simulation.experiment.detector, 0.02, [simulation.photons.view(0, 400)])
    summary = semc_dask.run(config, tmp_path / "out", phase=False).summary()
    assert summary["verdict"] == "doubtful" and "hardly possible" in summary["warnings"][0]


def test_a_low_bandlimit_is_named_as_the_limit(stored, result, tmp_path):
    summary = semc_dask.run(stored, tmp_path, max_bandlimit=7).summary()
    assert summary["limited_by"] == "bandlimit"
    assert summary["resolution_angstrom"] > result.summary()["resolution_angstrom"]
    assert not any("than semc can represent" in warning for warning in summary["warnings"])


def test_data_past_the_highest_bandlimit_are_told_so_and_not_doubted_for_it(stored, tmp_path, monkeypatch, caplog):
    for module in ("settings", "outcome"):
        monkeypatch.setattr(f"semc_dask.reconstruct.{module}.MOST_BANDLIMIT", 11)
    summary = semc_dask.run(stored, tmp_path, phase=False).summary()
    assert summary["verdict"] == "resolved"
    assert "its bandlimit ends at 11" in summary["warnings"][0] and summary["warnings"][0] in caplog.text


def test_too_few_patterns_are_used_whole_and_it_is_said(project, tmp_path):
    summary = semc_dask.run(project, tmp_path / "out", max_bandlimit=5).summary()
    assert (summary["verdict"], summary["cc_half"], summary["resolution_angstrom"]) == ("unchecked", [], None)
    assert "too few patterns to split" in summary["warnings"][0]


@pytest.mark.parametrize("n_wrong", [1, 3])
@pytest.mark.slow
def test_a_half_in_a_wrong_optimum_is_tried_again(simulation, tmp_path, monkeypatch, n_wrong):
    """A wrong optimum is played by a volume that is twisted from shell to shell."""
    refine, tries = Sample.refine, []

    def astray(self, half, *arguments):
        found = refine(self, half, *arguments)
        if half == 0 or len(arguments) > 1 or len(tries) == n_wrong:
            return found
        tries.append(particle := found.model.particles[0])
        turns = Rotation.from_rotvec(np.outer(particle.intensity.radius_voxels / 5, [1, 0, 0])).as_matrix()
        twisted = np.array([particle.intensity.turned(turn).coefficients[index] for index, turn in enumerate(turns)])
        particle = replace(particle, intensity=replace(particle.intensity, coefficients=twisted))
        return self.judge(half, found.model.with_particle(0, particle))

    monkeypatch.setattr(Sample, "refine", astray)
    config = write_project(tmp_path, simulation.experiment.detector, 2.0, [simulation.photons.take(np.arange(600))])
    result = semc_dask.run(config, tmp_path / "out", phase=False, workers=1)
    starts = [move["outcome"] for move in result.summary()["moves"] if move["move"].startswith("start")]
    assert starts == ["accepted", *["refused"] * n_wrong, "confirmed"]
    assert (result.summary()["verdict"], result.summary()["retries"]) == ("resolved", n_wrong)
    assert simulation.agreement(result.volume()).mean_correlation > 0.98


@pytest.mark.slow
@pytest.mark.parametrize("weak", [0, 1])
def test_a_half_that_was_still_changing_reaches_the_verdict(simulation, tmp_path, monkeypatch, weak):
    def unsettled(run, store, *arguments, fit_all=outline.fit_all):
        return fit_all(run, store, *arguments)._replace(is_settled=store.half != weak)

    monkeypatch.setattr(outline, "fit_all", unsettled)
    config = write_project(tmp_path, simulation.experiment.detector, 2.0, [simulation.photons.view(0, 600)])
    summary = semc_dask.run(config, tmp_path / "out", phase=False, workers=1).summary()
    assert summary["verdict"] == "doubtful" and "still changing" in " ".join(summary["warnings"])


@pytest.mark.slow
def test_a_false_symmetry_is_doubted(stored, tmp_path):
    summary = semc_dask.run(stored, tmp_path, symmetry="D3", phase=False, workers=1).summary()
    assert summary["verdict"] != "resolved" and "do not support the symmetry D3" in " ".join(summary["warnings"])
