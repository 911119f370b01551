"""CrystFEL geometries, against the formula in their manual."""

import numpy as np
import pytest

from tests.containers import load, save

TILTED = """
clen = /motor          ; in mm
photon_energy = /beam/energy keV
res = 1000
detector_shift_x = 2 mm
data = /frames
dim1 = %
dim2 = ss
dim3 = fs
min_ss = 0
max_ss = 7
min_fs = 1
max_fs = 9
rigid_group_all = gone
a/dim0 = 1
a/fs = 0.6x -0.8y
a/ss = +8e-1x+.6y +0.1z
a/corner_x = 2
a/corner_y = 1.5
a/coffset = 0.01
res = 500
b/dim0 = 0
b/fs = -x
b/ss = y
b/corner_x = -1
b/corner_y = -4
"""
PLAIN = "clen = 100 mm\nres = 1000\n{}\np/min_fs = 0\np/max_fs = 9\np/min_ss = 0\np/max_ss = 7\np/fs = x\np/ss = y\n"
PLAIN += "p/corner_x = -5\np/corner_y = -4\n"


def opened(folder, geom, datasets):
    (folder / "a.geom").write_text(geom)
    return load(save(folder / "run.h5", datasets), detector=folder / "a.geom")


def test_turned_tilted_and_unlike_panels_lie_where_the_formula_says(tmp_path, rng):
    frames = rng.poisson(1, (2, 3, 8, 10))
    source, counts, _ = opened(tmp_path, TILTED, {"frames": frames, "motor": [90.0] * 3, "beam/energy": 6.199})
    np.testing.assert_array_equal(counts, frames.swapaxes(0, 1).reshape(3, -1))
    assert source.wavelength_angstrom == pytest.approx(2, rel=1e-4)
    q, correction, mask = (
        getattr(source.detector, name).reshape(2, 8, 10, -1) for name in ("q_voxels", "correction", "mask")
    )
    assert (mask[:, :, 0] == 2).all() and (mask[:, :, 1:] < 2).all()

    panels = {
        1: ([2, 1.5, 0], [0.6, -0.8, 0], [0.8, 0.6, 0.1], 1000, 0.1),
        0: ([-1, -4, 0], [-1, 0, 0], [0, 1, 0], 500, 0.09),
    }
    ratios = []
    for index, (corner, fs, ss, res, z) in panels.items():
        for j, i in np.ndindex(8, 9):
            place = (corner + (i + 0.5) * np.array(fs) + (j + 0.5) * np.array(ss)) / res + [0.002, 0, z]
            ray = place / np.linalg.norm(place)
            np.testing.assert_allclose(q[index, j, i + 1], 95 * (ray - [0, 0, 1]), atol=1e-9)
            solid_angle = abs(np.cross(fs, ss) @ ray) / res**2 / (place @ place)
            ratios.append(correction[index, j, i + 1, 0] / (solid_angle * (1 - ray[0] ** 2)))
    np.testing.assert_allclose(ratios, ratios[0])


@pytest.mark.parametrize(
    ("lines", "bad"),
    [
        ("bad_a/min_fs = 2\nbad_a/max_fs = 3\nbad_a/min_ss = 1\nbad_a/max_ss = 1\nbad_a/panel = p", np.s_[1, 2:4]),
        ("badb/min_x = -1\nbadb/max_x = 1\nbadb/min_y = 2\nbadb/max_y = 99", np.s_[6:, 4:6]),
        ("mask_edge_pixels = 1", np.pad(np.zeros((6, 8), bool), 1, constant_values=True)),
        ("flag_equal = 9", np.s_[4, 4]),
        ("flag_morethan = 8", np.s_[4, 4]),
        ("mask1_data = /bits\nmask1_goodbits = 0x1\nmask1_badbits = 4", np.s_[0, :2]),
        ("mask_file = bits.h5\nmask = /bits\nmask_bad = 0xfffe", np.s_[0, 1:3]),
    ],
)
def test_each_way_to_rule_pixels_out(tmp_path, lines, bad):
    frames, bits, due = np.ones((3, 8, 10), "u1"), np.ones((8, 10), "u2"), np.zeros((8, 10), bool)
    frames[:, 4, 4], bits[0, :3], due[bad] = 9, (0, 5, 3), True
    save(tmp_path / "bits.h5", {"bits": bits})
    source, _, _ = opened(tmp_path, PLAIN.format(lines), {"frames": frames, "bits": bits})
    np.testing.assert_array_equal(source.detector.mask == 2, due.ravel())


@pytest.mark.parametrize("adu_per_photon", [1, 45])
def test_the_gain_is_used_unless_the_frames_are_photons_already(tmp_path, rng, adu_per_photon):
    photons = rng.poisson(1, (3, 8, 10))
    geom = PLAIN.format("adu_per_eV = 0.0075\nphoton_energy = 6000\ndata = /run/%/image")
    frames = {
        f"run/shot{number}/image": adu_per_photon * frame for number, frame in zip((8, 9, 10), photons, strict=True)
    }
    np.testing.assert_array_equal(opened(tmp_path, geom, frames)[1], photons.reshape(3, -1))
