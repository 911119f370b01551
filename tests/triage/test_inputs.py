"""Several files, their own choice of hits, their identifiers, and the limit of q."""

import shutil

import h5py
import numpy as np
import pytest

import semc_dask
from semc_dask import InputOptions
from semc_dask.api.inputs import open_input
from semc_dask.cli.main import main
from semc_dask.formats.crystfel.quadrants import move_panels
from semc_dask.store.ledger import identify_patterns
from semc_dask.store.reading import Store
from tests.triage.conftest import workflow


@pytest.fixture
def hits(tmp_path):
    paths = [tmp_path / "a.cxi", tmp_path / "b.cxi"]
    for seed, path in enumerate(paths):
        workflow.Beamtime().write_run(path, 20 + seed, seed, shares=(1, 0, 0, 0))
    return paths


def test_several_files_and_a_glob_are_one_input_whose_patterns_keep_their_identity(hits, tmp_path, refusal):
    (tmp_path / "some.lst").write_text("b.cxi //18\nb.cxi //3\n")
    assert main(["import", str(hits[0]), str(tmp_path / "some.lst"), "-o", str(tmp_path / "listed.zarr")]) == 0
    found = identify_patterns(Store.open(tmp_path / "listed.zarr"))
    assert found["files"].tolist() == [bytes(path) for path in hits]
    assert found["patterns/file"].tolist() == [0] * 20 + [1, 1] and found["patterns/index"].tolist() == [
        *range(20),
        18,
        3,
    ]
    assert found["patterns/cell"][-2:].tolist() == [2, 3] and found["patterns/train"][-2] == 2_100_000_001
    with h5py.File(hits[1]) as file:
        assert found["patterns/pulse_energy_j"][-1] == pytest.approx(
            file["entry_1/instrument_1/source_1/pulse_energy"][3]
        )
    assert semc_dask.info(tmp_path / "*.cxi") == semc_dask.info([*hits, hits[0]])
    assert semc_dask.info(hits).patterns == 41
    assert "matches no file" in refusal("info", tmp_path / "*.h5")
    assert "cannot be joined" in refusal("info", hits[0], tmp_path / "listed.zarr")


def test_is_hit_is_heeded_and_named_and_a_flag_overrules_it(hits, capsys, refusal):
    with h5py.File(hits[0], "a") as file:
        file[f"{workflow.DETECTOR}/score/is_hit"], file["mine"] = np.arange(20) < 15, np.arange(20) % 2
        file["scores"], file["nothing"] = np.arange(20.0), np.zeros(20)
    assert main(["info", str(hits[0])]) == 0
    said = capsys.readouterr()
    assert "score/is_hit chooses 15 of 20" in said.err and "(5 left out)" in said.out
    assert "6,000 eV" in said.out and "200 mm" in said.out
    for name, count in ("mine", 10), ("none", 0):
        assert semc_dask.info(hits[0], options=InputOptions(hit_dataset=name)).left_out_patterns == count
    for name, cause in ("absent", "no dataset"), ("scores", "a 0 or a 1"), ("nothing", "no hit"):
        assert cause in refusal("info", hits[0], "--hit-dataset", name)


def test_info_warns_of_whole_runs_and_not_of_hits(shift, tmp_path):
    assert any(
        "Most frames are empty" in text for text in semc_dask.info(shift.runs[1], plot=tmp_path / "a.png").warnings
    )
    assert not any("are empty" in text for text in semc_dask.info(shift.done.path).warnings)


def test_a_flag_sets_the_outer_limit_of_q(hits, refusal):
    found = semc_dask.info(hits[0], options=InputOptions(q_max_per_angstrom=0.1))
    assert found.q_max_voxels * found.voxel_per_angstrom == pytest.approx(0.1, rel=0.01)
    assert "next to no pixels" in refusal("info", hits[0], "--q-max-per-angstrom", 0.01)


def test_a_corrected_geometry_moves_each_quadrant_and_keeps_the_rest_of_a_users_file(hits, tmp_path):
    shifts, options = np.array(workflow.Beamtime().shifts_pixels), None
    for name, note in ("first.geom", "; my note\n"), ("second.geom", ""):
        with open_input(hits[0], options) as source:
            before, recording = source.detector, source.recording
        (tmp_path / name).write_text(move_panels(recording, shifts) + note)
        with open_input(hits[0], options := InputOptions(detector=tmp_path / name)) as source:
            moved = source.detector.position_voxels - before.position_voxels
        np.testing.assert_allclose(moved, shifts.repeat(24**2, axis=0), atol=1e-3)
    assert "; my note" in (tmp_path / "second.geom").read_text()


def test_event_names_lead_back_to_their_frames(hits, tmp_path):
    path = shutil.copy(hits[0], tmp_path / "trains.cxi")
    with h5py.File(path, "a") as file:
        frames = file.pop(f"{workflow.DETECTOR}/data")[()]
        data = file.create_dataset(f"{workflow.DETECTOR}/data", data=frames.reshape(4, 5, *frames.shape[1:]))
        data.attrs["axes"] = "train:cell:module_identifier:y:x"
    with open_input(path, None) as source:
        names = source.name_events(np.array([3, 17]))
    assert names == ["//0/3", "//3/2"]
    (tmp_path / "events.lst").write_text("".join(f"trains.cxi {name}\n" for name in names))
    assert semc_dask.info(tmp_path / "events.lst").photons == frames[[3, 17]].sum()
