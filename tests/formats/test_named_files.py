"""The files that a config, a list or a geometry names: numbers as text, and paths from the home folder."""

import numpy as np
import pytest

from semc_dask import InputError
from tests.containers import config, save
from tests.formats.facility import EDGE, RADIUS, cxi, frames, geom, read

SCALES = [0.5, 1.25, 0.0, 2.0, 1.5, 0.75]


@pytest.fixture
def scaled(tmp_path):
    """Reads six frames with some bytes as their bgscale_file."""
    cxi(tmp_path / "a.cxi", frames(6))
    np.savetxt(tmp_path / "background.txt", np.full((EDGE, EDGE), 0.01), "%.5f")
    path = config(tmp_path, "in_photons_file = a.cxi", "background_file = background.txt", "bgscale_file = scales")

    def source(content):
        (tmp_path / "scales").write_bytes(content)
        return read(path).source

    return source


@pytest.mark.parametrize(
    "text",
    [
        "".join(f"{value:.5f}\n" for value in SCALES).encode(),  # As many bytes as raw float64.
        "".join(f"{value:.18e}\r\n" for value in SCALES).encode("utf-16"),
        b"# scales\n0.5 1.25 0\n\n2 1.5 .75",
        b"0.5,1.25,0,2,1.5,0.75\n",
        b"0,5\n1,25\n0\n2\n1,5\n0,75\n",
    ],
)
def test_a_background_and_its_scales_may_be_text(scaled, text):
    source = scaled(text)
    assert source.table.background_scale.tolist() == SCALES
    assert (source.background == 0.01).all()


@pytest.mark.parametrize("value", [0.7, 19.2])
def test_raw_numbers_whose_bytes_are_all_letters_are_no_text(scaled, value):
    assert scaled(np.full(6, value).tobytes()).table.background_scale == pytest.approx([value] * 6)


@pytest.mark.parametrize(
    ("text", "cause"),
    [(b"1\n" * 5, "has 5 values for 6"), (b"1\n" * 5 + b"one", "line 6 has 'one'"), (b"-1\n" * 6, "negative")],
)
def test_faulty_scales_are_refused(scaled, text, cause):
    with pytest.raises(InputError, match=cause):
        scaled(text)


def test_scales_that_are_neither_needed_nor_updated_are_all_1(tmp_path):
    cxi(tmp_path / "a.cxi", frames(6))
    source = read(config(tmp_path, "in_photons_file = a.cxi", "update_scale = 0")).source
    assert not source.fit_fluence and (source.table.given_fluence == 1).all()


def test_a_tilde_in_a_file_is_the_home_folder(tmp_path, monkeypatch):
    (home := tmp_path / "home").mkdir()
    monkeypatch.setenv("HOME", str(home))
    save(home / "a.h5", {"data/data": frames(6)})
    save(home / "m.h5", {"m": 1 * (RADIUS < 2)})
    geom(home / "det.geom", "mask_file = ~/m.h5", "mask = /m", "mask_bad = 1")
    (home / "hits.lst").write_text("~/a.h5 //4\n~/a.h5 //1\n")
    (home / "black.txt").write_text("0\n1\n")
    keys = "in_photons_list = ~/hits.lst", "in_detector_file = ~/det.geom", "blacklist_file = ~/black.txt"
    found = read(path := config(tmp_path, *keys))
    assert np.array_equal(found.counts, frames(6)[[4, 1]]) and found.left_out == [1]
    assert np.array_equal(found.ignored, RADIUS < 2)
    for name in ("m.h5", "a.h5", "hits.lst"):
        (home / name).unlink()
        with pytest.raises(InputError, match="no such file") as caught:
            read(path)
        assert caught.value.source == str(home / name)
