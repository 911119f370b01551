"""Masks add up, and none is misread or passed over in silence."""

import numpy as np
import pytest

from semc_dask.cli.main import main
from tests import containers as c
from tests.containers import save
from tests.formats.facility import DETECTOR, FLAGS, cxi, frames, geom, read

DATA = frames()


def rows(*numbers):
    return np.isin(np.arange(32), numbers)[:, None].repeat(32, 1)


def test_masks_from_every_source_add_up(tmp_path, capsys):
    members = {"mask": 4 * rows(1), "pixel_mask": 16 * rows(2), "pixel_mask_2": 256 * rows(3), "good_pixels": ~rows(4)}
    path = cxi(tmp_path / "run.cxi", DATA, {"own": 0x10000 * rows(5)}, **members)
    masks = [save(tmp_path / f"{row}.h5", {"bad_pixels": rows(row)}) for row in (6, 7)]
    detector = geom(tmp_path / "a.geom", "mask = /own", "mask_bad = 0x10000", data="/entry_1/data_1/data")
    np.testing.assert_array_equal(read(path, detector=detector, mask=masks).ignored, rows(*range(1, 8)))
    np.testing.assert_array_equal(read(path, mask_dataset="own", mask_polarity="1-bad").ignored, rows(*range(1, 6)))
    assert main(["info", str(path), "--mask", str(masks[0]), "--mask", str(masks[1])]) == 0
    assert "192 ignored" in capsys.readouterr().out


def test_a_configs_mask_file_and_the_users_add_up(tmp_path):
    np.save(tmp_path / "f.npy", DATA)
    (2 * rows(3)).astype("u1").tofile(tmp_path / "mask.byt")
    head = "[parameters]\ndetd = 100\npixsize = 0.2\ndetsize = 32\n[make_detector]\nin_mask_file = mask.byt"
    path = c.config(tmp_path, "in_photons_file = f.npy", head=head)
    found = read(path, mask=save(tmp_path / "m.h5", {"good_pixels": ~rows(9)}))
    np.testing.assert_array_equal(found.ignored, rows(3, 9))


def test_european_xfels_bits_are_faults_and_cxis_tag_is_not(tmp_path):
    mask = np.zeros(DATA.shape, "u4")
    mask[:, 4], mask[:, 10], mask[:, 20], mask[:, 26] = 1 << 8, 1 << 12, 1 << 13, 1 << 22
    found = read(path := cxi(tmp_path / "run.cxi", DATA, mask=mask))
    np.testing.assert_array_equal(found.ignored, rows(4, 10, 20, 26))
    assert "0x403100" in found.said
    strict = read(path, mask_polarity="cxi")
    assert not strict.ignored.any() and "0x402100, which are not taken for faults" in strict.said

    tagged = read(cxi(path, DATA, mask=mask & 0x1000))
    assert not tagged.ignored.any() and "0x1000, which are not taken for faults" in tagged.said
    numbers = {"entry_1/trainId": np.arange(60), "entry_1/pulseId": np.arange(60)}
    np.testing.assert_array_equal(read(cxi(path, DATA, numbers, mask=mask & 0x1000)).ignored, rows(10))


def test_a_bit_that_all_pixels_have_is_no_fault(tmp_path):
    found = read(cxi(tmp_path / "run.cxi", DATA, mask=0x4000 + 8 * rows(3)))
    np.testing.assert_array_equal(found.ignored, rows(3))
    assert "0x4000" in found.said


@pytest.mark.parametrize("true_is_good", [True, False])
def test_a_boolean_mask_rules_out_its_minority(tmp_path, true_is_good):
    found = read(cxi(tmp_path / "run.cxi", DATA, mask=rows(15, 16) ^ true_is_good))
    np.testing.assert_array_equal(found.ignored, rows(15, 16))
    assert ("true is taken as good" in found.said) == true_is_good


def test_nexus_masks_beside_the_frames(tmp_path):
    mask = rows(2) * np.uint32(16) + rows(9) * np.uint32(1 << 31)
    sets = {"entry/instrument/detector/data": DATA, "entry/instrument/detector/pixel_mask": mask}
    found = read(save(tmp_path / "run.nxs", sets), **FLAGS)
    np.testing.assert_array_equal(found.ignored, rows(2))
    assert "0x80000000" in found.said


def test_an_inverted_mask_is_named_wherever_it_comes_from(tmp_path):
    np.save(tmp_path / "m.npy", bad := rows(3, 15, 16))
    plain = cxi(tmp_path / "run.cxi", DATA, {"bits": 1 * bad})
    detector = geom(tmp_path / "a.geom", "mask = /bits", "mask_good = 1", data=f"/{DETECTOR}/data")
    assert "inverted" not in read(plain, mask=tmp_path / "m.npy", mask_polarity="1-bad").said
    assert "m.npy looks inverted: 91%" in read(plain, mask=tmp_path / "m.npy", mask_polarity="1-good").said
    assert "/bits looks inverted" in read(plain, detector=detector).said
    assert "mask looks inverted" in read(cxi(tmp_path / "run.cxi", DATA, mask=1 * ~bad)).said


def test_a_mask_of_transposed_modules_is_turned(tmp_path, rng):
    r = c.recording()
    path, _ = c.CONTAINERS["cxi modules"](tmp_path, r)
    bad = rng.random((3, 4, 10)) < 0.1
    source, _, warnings = c.load(path, mask=save(tmp_path / "m.h5", {"bad_pixels": bad.swapaxes(1, 2)}))
    np.testing.assert_array_equal(source.detector.mask == 2, bad.ravel() | r.bad.ravel())
    assert "transposed" in warnings


@pytest.mark.parametrize(
    ("lines", "ignored", "said"),
    [
        (["flag_equal = 40", "flag_equal = 41"], (5, 25), ""),
        (["flag_equal = 40", "p0/flag_morethan = 40"], (5, 25), ""),
        (["flag_morethan = 39", "mask = /data/bits", "mask_bad = 016"], (5, 7, 25), "0x2, which are not taken"),
        (["flag_morethan = 39", "mask = /data/bits"], (5, 25), "no mask_good or mask_bad"),
    ],
)
def test_a_geometrys_flags_and_bits_are_read_as_crystfel_does(tmp_path, lines, ignored, said):
    data = DATA.astype("f4")
    data[:, 5], data[:, 25] = 40.2, 41
    path = save(tmp_path / "run.h5", {"data/data": data, "data/bits": 16 * rows(7) + 2 * rows(8)})
    found = read(path, detector=geom(tmp_path / "a.geom", *lines))
    np.testing.assert_array_equal(found.ignored, rows(*ignored))
    np.testing.assert_array_equal(found.counts, DATA * ~rows(5, 25))
    assert said in found.said
