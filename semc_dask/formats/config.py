"""Dragonfly's config.ini."""

import difflib
import math
import os
import re
from dataclasses import dataclass
from pathlib import Path

from semc_dask.errors import InputError
from semc_dask.formats.text import read_text

_READ = (
    "in_photons_file",
    "in_detector_file",
    "need_scaling",
    "blacklist_file",
    "selection",
    "background_file",
    "background_list",
    "bgscale_file",
    "point_group",
    "axial_sym",
    "sym_icosahedral",
    "sym_octahedral",
    "sym_cubic",
)
_TUNING = (
    "num_div", "beta", "beta_factor", "beta_schedule", "alpha", "radius", "radius_schedule", "oversampling",
    "num_rot", "in_quat_file", "size", "friedel_sym", "fixed_seed",
)  # fmt: skip
_BOOKKEEPING = ("output_folder", "log_file", "verbosity", "save_prob", "probs_file")
# Each key that would change the result, with the values at which it does nothing.
_NOT_HONOURED: dict[str, tuple[str, ...]] = {
    "in_photons_list": (),
    "in_detector_list": (),
    "scale_file": (),
    "start_model_file": (),
    "gaussian_sigma": (),
    "update_scale": ("1",),
    "recon_type": ("3d",),
    "num_modes": ("1",),
    "num_nonrot_modes": ("0",),
}
_SWITCH = {"1": True, "true": True, "yes": True, "on": True, "0": False, "false": False, "no": False, "off": False}


@dataclass(frozen=True)
class Config:
    """What a config file asks for."""

    photons_path: Path
    detector_path: Path
    fit_fluence: bool
    wavelength_angstrom: float | None
    notes: tuple[str, ...]
    """Lines for the user about keys that were passed over."""
    background_path: Path | None
    background_scales_path: Path | None
    blacklist_path: Path | None
    selection: str | None
    symmetry: str | None


class _Ini:
    """Sections of keys. configparser would join indented lines and keep quotes, and knows no `:::`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.sections: dict[str, dict[str, str]] = {}
        keys = None
        for number, raw in enumerate(read_text(path).splitlines(), 1):
            line = re.split(r"(?:^|\s)[#;]", raw, maxsplit=1)[0].strip()
            if header := re.fullmatch(r"\[(.*)\]", line):
                keys = self.sections.setdefault(header[1].strip().lower(), {})
            elif (pair := re.fullmatch(r"([^=:]+)[=:](.*)", line)) and keys is not None:
                keys[pair[1].strip().lower()] = pair[2].strip().strip("\"'")
            elif line:
                raise InputError(
                    path,
                    f"line {number}, {line[:60]!r}, is not a 'key = value' under a [section]",
                    "Correct the line, or start it with # if it is a comment",
                )

    def value(self, section: str, key: str) -> str | None:
        """The value at the end of any chain of `section:::key`; None if it is unset."""
        chain = [(section, key)]
        while True:
            keys = self.sections.get("default", {}) | self.sections.get(chain[-1][0], {})
            text = keys.get(chain[-1][1], "")
            if ":::" not in text:
                break
            target_section, target_key = (part.strip().lower() for part in text.split(":::", 1))
            if (target_section, target_key) in chain:
                raise InputError(self.path, f"{key} leads round in a circle through {text}", "Give a value instead")
            chain.append((target_section, target_key))
        if text.lower() not in ("", "none"):
            return text
        if len(chain) > 1:
            raise InputError(
                self.path,
                f"{key} refers to {':::'.join(chain[-1])}, which is not set",
                "Set it, or give the value itself",
            )
        return None

    def file(self, key: str) -> Path:
        """The existing file that a key of [emc] names."""
        name = self.value("emc", key)
        if name is None:
            near = difflib.get_close_matches(key, set(self.sections["emc"]) - set(_READ), 1, 0.85)
            remedy = f"Correct the spelling of {near[0]}" if near else f"Add '{key} = FILE'"
            raise InputError(self.path, f"[emc] has no {key}", remedy)
        for spelling in (name, name.replace("\\", "/")):
            if os.path.isfile(self.path.parent / spelling):  # noqa: PTH113  Path.is_file raises on a long name.
                return self.path.parent / spelling
        raise InputError(
            self.path.parent / name,
            "no such file",
            f"Correct {key} in {self.path}; it is relative to that file's folder",
        )


def _refuse_unhonoured(ini: _Ini) -> None:
    refused = [
        f"{key} = {value}"
        for key, harmless in _NOT_HONOURED.items()
        if (value := ini.value("emc", key)) is not None and value.lower() not in harmless
    ]
    if refused:
        raise InputError(
            ini.path,
            f"[emc] sets {', '.join(refused)}, which would change the result and which semc does not honour yet",
            "Comment that out to reconstruct without it",
        )


def _notes(ini: _Ini) -> tuple[str, ...]:
    known = [*_READ, *_TUNING, *_BOOKKEEPING, *_NOT_HONOURED]
    tuning = [key for key in ini.sections["emc"] if key in _TUNING]
    notes = [f"Not needed, since semc tunes itself: {', '.join(tuning)}"] if tuning else []
    for key in ini.sections["emc"]:
        if key not in known:
            near = difflib.get_close_matches(key, known, 1)
            notes.append(f"Unknown key in [emc], passed over: {key}" + (f" (is it {near[0]}?)" if near else ""))
    return tuple(notes)


def _wavelength_angstrom(ini: _Ini) -> float | None:
    text = ini.value("parameters", "lambda")
    if text is None:
        return None
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise InputError(
            ini.path, f"lambda = {text} is not a positive number", "Give the wavelength in angstrom, with no unit"
        )
    return value


def _symmetry(ini: _Ini) -> str | None:
    group, fold = (ini.value("emc", "point_group") or "1").upper(), ini.value("emc", "axial_sym") or "1"
    if group not in ("1", "S4", "A5") or not fold.isdecimal():
        raise InputError(ini.path, "has an unknown point_group or axial_sym", "Give S4 or A5, or a whole number")
    asked = {{"S4": "O", "A5": "I"}.get(group), f"C{int(fold)}" if int(fold) > 1 else None}
    old = {"sym_icosahedral": "I", "sym_octahedral": "O", "sym_cubic": "O"}
    asked |= {name for key, name in old.items() if ini.value("emc", key) not in (None, "0")}
    if len(asked := asked - {None}) > 1:
        raise InputError(ini.path, "asks for two symmetries", "Keep one")
    return asked.pop() if asked else None


def read_config(path: Path) -> Config:
    """Read a config, and refuse one that asks for more than semc does."""
    ini = _Ini(path)
    if "emc" not in ini.sections:
        raise InputError(path, "has no [emc] section", "Add one with in_photons_file and in_detector_file")
    _refuse_unhonoured(ini)
    scaling = ini.value("emc", "need_scaling") or "1"
    if scaling.lower() not in _SWITCH:
        raise InputError(path, f"need_scaling = {scaling} is neither 0 nor 1", "Give 1 to fit each pattern's fluence")
    files = ini.file("in_photons_file"), ini.file("in_detector_file")
    background, listed, scales, blacklist = (
        ini.file(key) if ini.value("emc", key) else None
        for key in ("background_file", "background_list", "bgscale_file", "blacklist_file")
    )
    if listed:
        background = path.parent / read_text(listed).strip()
    if (selection := ini.value("emc", "selection")) not in (None, "odd_only", "even_only"):
        raise InputError(path, f"selection = {selection} is unknown", "Give odd_only or even_only")
    return Config(
        *files,
        _SWITCH[scaling.lower()],
        _wavelength_angstrom(ini),
        _notes(ini),
        background,
        scales,
        blacklist,
        selection,
        _symmetry(ini),
    )
