import codecs

import pytest
from hypothesis import given
from hypothesis import strategies as st

from semc_dask import InputError
from semc_dask.formats.dragonfly.config import read_config
from semc_dask.formats.files.provenance import Provenance

CLEAN = """[parameters]
lambda = 6.2

[make_data]
out_photons_file = données 100%.emc
in_detector_file = make_detector:::out_detector_file

[make_detector]
out_detector_file = data/det.h5

[emc]
in_photons_file = make_data:::out_photons_file
in_detector_file = make_data:::in_detector_file
num_div = 6
need_scaling = 0
beta_schedule = 2.0 10
log_file = EMC.log
"""


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("config")
    (folder / "data").mkdir()
    for name in ("données 100%.emc", "data/det.h5"):
        (folder / name).touch()

    def read(content, provenance=None):
        (folder / "config.ini").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_config(folder / "config.ini", provenance=provenance)

    return read


def test_references_are_followed_and_tuning_keys_named_in_one_line(read):
    config = read(CLEAN, provenance := Provenance())
    assert (config.photons[0].path.name, config.detectors[0].parts[-2:]) == ("données 100%.emc", ("data", "det.h5"))
    assert (config.wavelength_angstrom, config.fit_fluence) == (6.2, False)
    assert provenance.notes == ["Not needed, since semc tunes itself: num_div, beta_schedule"]


SAVED = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "latin-1")},
    "big-endian mark": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "indented": CLEAN.replace("\n", " \t\n   "),
    "comments": "; by hand\n" + CLEAN.replace("\n", "  # note\n"),
    "capitals": CLEAN.replace("[emc]", "[EMC]").replace("need_scaling = 0", "Need_Scaling: False"),
    "decimal comma": CLEAN.replace("6.2", "6,2"),
    "quotes and backslashes": CLEAN.replace("data/det.h5", r'"data\det.h5"'),
    "defaults": "[DEFAULT]\nneed_scaling = 0\n" + CLEAN.replace("need_scaling = 0", ""),
    "repeated key": CLEAN.replace("[emc]", "[emc]\nneed_scaling = 1"),
    "unset keys": CLEAN + "blacklist_file = None\nselection =\nsym_icosahedral = 0\npoint_group = 1\nrecon_type = 3D",
}


@pytest.mark.parametrize("form", SAVED)
def test_a_config_as_people_save_it_reads_the_same(read, form):
    assert read(SAVED[form]) == read(CLEAN)


def test_fluence_is_fitted_unless_the_config_says_otherwise(read):
    assert read(CLEAN.replace("need_scaling = 0", "")).fit_fluence


def test_an_unknown_key_is_reported_with_the_nearest(read):
    read(CLEAN.replace("lambda", "lamda") + "blaclist_file = b.txt", provenance := Provenance())
    assert (
        "lamda (is it lambda?)" in provenance.warnings[0]
        and "blaclist_file (is it blacklist_file?)" in provenance.warnings[1]
    )


@pytest.mark.parametrize(
    ("line", "symmetry"),
    [("point_group = S4", "O"), ("point_group = a5", "I"), ("axial_sym = 5", "C5"), ("sym_icosahedral = 1", "I")],
)
def test_symmetries_get_their_schoenflies_names(read, line, symmetry):
    assert read(CLEAN + line).symmetry == symmetry


@pytest.mark.parametrize("line", ["recon_type = rz", "gaussian_sigma = 0.3"])
def test_a_key_that_would_change_the_result_is_refused(read, line):
    with pytest.raises(InputError, match=f"{line}, which would change the result"):
        read(CLEAN.replace("need_scaling = 0", "") + line)


def test_a_scale_file_counts_only_where_dragonfly_would_hold_to_it(read):
    scaling = CLEAN.replace("need_scaling = 0", "need_scaling = 1")
    assert read(scaling + "scale_file = absent.h5") == read(scaling)
    assert read(CLEAN + "update_scale = 0\nscale_file = absent.h5") == read(CLEAN)
    with pytest.raises(InputError, match="update_scale = 0, but has no scale_file"):
        read(scaling + "update_scale = 0")
    with pytest.raises(InputError, match="Correct scale_file"):
        read(scaling + "update_scale = 0\nscale_file = absent.h5")


def test_several_modes_are_classes(read):
    assert read(CLEAN + "num_modes = 3\nnum_nonrot_modes = 1").n_classes == 3
    for value in ("0", "40", "2.5", "some"):
        with pytest.raises(InputError, match=f"num_modes = {value} is not a whole number"):
            read(CLEAN + f"num_modes = {value}")


@pytest.mark.parametrize("line", ["gaussian_sigma = 0.", "update_scale = 0", "num_modes = 1.0"])
def test_a_key_that_asks_for_nothing_is_no_fault(read, line):
    assert read(CLEAN + line) == read(CLEAN)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("[emc]", "[other]", r"no \[emc\] section"),
        ("in_photons_file", "in_photon_file", "spelling of in_photon_file"),
        ("data/det.h5", "make_data:::in_detector_file", "circle"),
        ("out_detector_file = data/det.h5", "", "make_detector:::out_detector_file, which is not set"),
        ("det.h5", "gone.h5", "gone.h5: no such file"),
        ("det.h5", "x" * 5000, "no such file"),
        ("in_detector_file = make_data:::in_detector_file", "in_detecor_file = x", "spelling of in_detecor_file"),
        ("num_div = 6", "in_photons_list = x", "both in_photons_file and in_photons_list"),
        ("num_div = 6", "point_group = A5\naxial_sym = 5", "C5 and I at once"),
        ("num_div = 6", "selection = odd", "odd_only, even_only"),
        ("6.2", "s0:::k" + "".join(f"\n[s{n}]\nk = s{n + 1}:::k" for n in range(40)), "more than 32 references"),
        ("6.2", "-1", "lambda"),
        ("6.2", "six", "lambda"),
        ("need_scaling = 0", "need_scaling = maybe", "neither 0 nor 1"),
        ("num_div = 6", "num_div 6", "line 14"),
        ("[parameters]", "\0\0\0", "not a text file"),
    ],
    ids=lambda text: text[:20],
)
def test_faults_are_named(read, old, new, cause):
    with pytest.raises(InputError, match=cause):
        read(CLEAN.replace(old, new))


@given(st.integers(0, len(CLEAN)), st.integers(0, 20), st.binary(max_size=6))
def test_damage_gives_a_config_or_a_message(read, at, removed, inserted):
    whole = CLEAN.encode()
    try:
        assert read(whole[:at] + inserted + whole[at + removed :]).photons[0].path.is_file()
    except InputError as error:
        assert error.cause and error.remedy
