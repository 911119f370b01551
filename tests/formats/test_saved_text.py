"""Every text format, in each form that people save it in, reads as the clean one does."""

import re
import unicodedata

import numpy as np
import pytest

from tests import containers as c

NAME = "données 1.emc"


def keys_in_capitals(text):
    return re.sub(r"(?m)^[^=\n]*=|^\[.*|\de[+-]\d", lambda found: found[0].upper(), text)


FORMS = {
    **{name: lambda text, name=name: text.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "latin-1")},
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", " \t\n\n  ")).encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "comments": lambda text: ("; été\n" + text.replace("\n", "  # note\n")).encode(),
    "capitals": lambda text: keys_in_capitals(text).encode(),
    "decimal comma": lambda text: re.sub(r"(?<=\d)\.(?=\d)", ",", text).encode(),
    "decomposed accents": lambda text: unicodedata.normalize("NFD", text).encode(),
    "ctrl-z": lambda text: text.encode() + b"\x1a",
}


@pytest.mark.parametrize("geometry", ["det.dat", "tiles.geom", "None"])
@pytest.mark.parametrize("form", FORMS)
def test_each_text_format_reads_the_same(tmp_path, form, geometry):
    r, folder = c.recording(), tmp_path / "mes données"
    folder.mkdir()
    c.binary(folder / NAME, r.flat)
    keys = f"in_photons_list = list.txt\nin_detector_file = {geometry}\nblacklist_file = black.txt\nselection = None\n"
    texts = {
        "config.ini": f"{c.parameters_text(r)}[emc]\n{keys}",
        "list.txt": f'{NAME}\n"{NAME}"\n',
        "black.txt": "0\n1\n0.000e+00\n" * 4,
        "det.dat": c.detector_text(r),
        "tiles.geom": c.geom_text(r),
    }
    for name, text in texts.items():
        (folder / name).write_bytes(FORMS[form](text))
    source, counts, _ = c.load(folder)
    np.testing.assert_array_equal(counts, np.tile(r.flat, (2, 1)))
    np.testing.assert_allclose(source.detector.q_voxels, r.q_voxels, atol=1e-6)
    assert ((source.table.flag == 1).tolist(), source.wavelength_angstrom) == ([False, True, False] * 4, 5)


def test_a_list_whose_entry_could_be_two_files_is_refused(tmp_path, refusal):
    (tmp_path / "runs").mkdir()
    for name in ("a.emc", "runs/a.emc", "runs/list.txt"):
        (tmp_path / name).write_text("a.emc\n")
    assert "could be" in refusal("info", c.config(tmp_path, "in_photons_list = runs/list.txt"))
