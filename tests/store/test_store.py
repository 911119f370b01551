import json
import shutil

import numpy as np
import pytest

import semc_dask
from semc_dask import InputError
from semc_dask.store import import_plan, layout, reading
from semc_dask.store.reading import Store
from tests.plain import dense


@pytest.fixture
def store(simulation, tmp_path, monkeypatch):
    """Twelve blocks."""
    monkeypatch.setattr(import_plan, "_BLOCK_PATTERNS", (101, 101))
    yield Store.open(semc_dask.import_patterns(simulation.config, tmp_path / "store.zarr"))
    reading.forget()


def test_patterns_come_back_as_they_went_in(simulation, store, rng):
    frames, numbers = dense(simulation.photons, 1225), np.sort(rng.choice(1200, 300, replace=False))
    np.testing.assert_array_equal(dense(store.patterns(numbers), 1225), frames[numbers])
    np.testing.assert_array_equal(store.pixels.powder, frames.sum(0))
    np.testing.assert_array_equal(store.pixels.detector.q_voxels, simulation.experiment.detector.q_voxels)
    assert semc_dask.info(store.path) == semc_dask.info(simulation.config)


def test_a_shell_needs_only_its_own_chunks(simulation, store):
    block = store.path / "block_000000"
    (first, _, _), (stop, _, _) = json.loads((block / "zarr.json").read_text())["attributes"]["sections"][2:4]
    for chunk in block.glob("c.*"):
        if not first <= int(chunk.name.split(".")[1]) < stop:
            chunk.unlink()
    expected = dense(simulation.photons, 1225)[:101] * (store.pixels.shell_of == 2)
    np.testing.assert_array_equal(dense(store.shell(2, [0]), 1225), expected)


def test_a_small_batch_is_drawn_from_all_through_the_store(store, rng):
    batch = store.batch(200, rng)
    assert len(set(batch)) == 200
    assert (np.histogram(batch, 3, (0, 1200))[0] > 0).all()
    np.testing.assert_array_equal(store.batch(5000, rng), np.arange(1200))


def test_memory_holds_only_a_few_blocks(store, monkeypatch):
    monkeypatch.setattr(reading, "_POOL_PATTERNS", 100)
    for first in range(0, 1200, 50):
        store.patterns(np.arange(first, first + 50))
    assert len(store._state._blocks) < store.header.n_blocks


def flip(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 4
    path.write_bytes(content)


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


DAMAGE = {
    "missing chunk": lambda store: (store / "block_000007/c.1.0").unlink(),
    "flipped bit": lambda store: flip(store / "block_000007/c.1.0"),
    "empty chunk": lambda store: (store / "block_000007/c.1.0").write_bytes(b""),
    "wrong chunk": lambda store: shutil.copy(store / "block_000007/c.2.0", store / "block_000007/c.1.0"),
    "missing block": lambda store: shutil.rmtree(store / "block_000007"),
    "wrong block": lambda store: shutil.copytree(store / "block_000006", store / "block_000007", dirs_exist_ok=True),
    "broken metadata": lambda store: (store / "block_000007/zarr.json").write_text("{"),
    "missing detector": lambda store: (store / "pixels/c.0.0").unlink(),
    "edited header": lambda store: edit(store / "zarr.json", '"n_patterns": 1200', '"n_patterns": 1100'),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_is_an_error_and_never_zeros(store, refusal, damage):
    DAMAGE[damage](store.path)
    message = refusal("info", store.path)
    assert "store.zarr" in message and "damaged" in message


def test_damage_that_a_worker_meets_ends_the_run_with_a_message(store, tmp_path, refusal):
    DAMAGE["missing chunk"](store.path)
    assert "block_000007: has a missing or damaged chunk" in refusal("run", store.path, "-o", tmp_path / "out")
    assert not (tmp_path / "out" / "intensity.h5").exists()


def test_an_unfinished_or_later_store_is_refused(store):
    edit(store.path / "zarr.json", '"format_version": 6', '"format_version": 7')
    with pytest.raises(InputError, match=r"version 7.*Upgrade"):
        Store.open(store.path)
    (store.path / "zarr.json").unlink()
    with pytest.raises(InputError, match="not a complete semc store"):
        Store.open(store.path)


def test_import_replaces_only_a_store_and_only_when_told(store, project, refusal):
    assert "--overwrite" in refusal("import", project, "-o", store.path)
    assert "not a semc store" in refusal("import", project, "-o", project.parent, "--overwrite")
    assert "a store already" in refusal("import", store.path, "-o", store.path, "--overwrite")
    (store.path / "notes.txt").write_text("mine")
    assert "also holds notes.txt" in refusal("import", project, "-o", store.path, "--overwrite")
    (store.path / "notes.txt").unlink()
    semc_dask.import_patterns(project, store.path, overwrite=True)
    assert layout.read_header(store.path).n_patterns == 40


def test_a_failed_import_leaves_the_old_store_whole(store, project, refusal):
    photons = project.with_name("photons.emc")
    photons.write_bytes(photons.read_bytes()[:-4] + b"\xff" * 4)
    assert "impossible photon count" in refusal("import", project, "-o", store.path, "--overwrite")
    assert semc_dask.info(store.path).patterns == 1200
    assert sorted(path.name for path in store.path.parent.iterdir()) == ["project", "store.zarr"]


@pytest.mark.parametrize("version", [1, 2])
def test_an_early_header_says_by_its_version_whether_values_are_missing(store, version):
    group = json.loads((store.path / "zarr.json").read_text())
    del group["attributes"]["header"]["has_missing"]
    group["attributes"] |= {"format_version": version, "header_crc32": layout._checksum(group["attributes"]["header"])}
    (store.path / "zarr.json").write_text(json.dumps(group))
    assert layout.read_header(store.path).has_missing == (version == 2)
