"""What Dragonfly's config.ini asks for."""

import re
from dataclasses import dataclass
from pathlib import Path

from semc_dask.constants.classes import MOST_AVERAGES, MOST_CLASSES
from semc_dask.errors import InputError
from semc_dask.formats.dragonfly import parameters
from semc_dask.formats.dragonfly.ini import Ini
from semc_dask.formats.dragonfly.lists import Entry, read_list
from semc_dask.formats.files.provenance import Provenance, missing, resolve_name
from semc_dask.formats.files.text import nearest, unknown_key
from semc_dask.formats.options import InputOptions

_OLD_SYMMETRIES = {"sym_icosahedral": "I", "sym_octahedral": "O", "sym_cubic": "O"}
_READ = (
    "in_photons_file", "in_photons_list", "in_detector_file", "in_detector_list", "need_scaling", "blacklist_file",
    "selection", "background_file", "background_list", "bgscale_file", "start_model_file", "point_group", "axial_sym",
    "num_modes", "update_scale", *_OLD_SYMMETRIES,
)  # fmt: skip
_TUNING = (
    "num_div", "beta", "beta_factor", "beta_schedule", "alpha", "radius", "radius_schedule", "oversampling",
    "num_rot", "in_quat_file", "size", "friedel_sym", "fixed_seed", "scale_file", "beta_range_deg",
    "num_nonrot_modes",
)  # fmt: skip
_BOOKKEEPING = ("output_folder", "out_folder", "log_file", "verbosity", "save_prob", "probs_file")
# Each key that would change the result: the values at which it does nothing, and what semc does instead.
_NOT_HONOURED: dict[str, tuple[tuple[str, ...], str]] = {
    "gaussian_sigma": (("0",), "takes the noise to be Poisson's"),
    "recon_type": (("3d", "2d"), "knows no fibre diffraction"),
}
_KEYS = {"emc": (*_READ, *_TUNING, *_BOOKKEEPING, *_NOT_HONOURED), **parameters.KEYS}


@dataclass(frozen=True)
class Config:
    """The files and settings of an input. What a flag overrules is left unset."""

    photons: tuple[Entry, ...]
    options: InputOptions
    """The user's, with those of [parameters] if the detector is to be made from them."""
    detectors: tuple[Path, ...] = ()
    """None, one, or one for each photon file."""
    backgrounds: tuple[Entry | None, ...] = ()
    background_scales: Path | None = None
    blacklist: Path | None = None
    selection: str | None = None
    start_model: Path | None = None
    symmetry: str | None = None
    fit_fluence: bool = True
    scales: Path | None = None
    """The file that fixes each pattern's fluence."""
    wavelength_angstrom: float | None = None
    from_parameters: bool = False
    """Whether the detector is the rectangle that Dragonfly would make."""
    ewald_radius_voxels: float | None = None
    mask: Path | None = None
    """in_mask_file, if the user gives a mask as well. Otherwise it is among the options."""
    n_classes: int | None = None
    n_averages: int | None = None
    """Given if it asks for 2D classes."""
    path: Path | None = None
    """That of the config, if the input is one."""
    lengths_mm: tuple[float | None, float | None] = (None, None)
    """The distance and the pixel that it states beside its detector files, which only the report uses."""


def _file(ini: Ini, key: str, provenance: Provenance) -> Path | None:
    """The existing file that a key of [emc] names."""
    if (name := ini.value("emc", key)) is None:
        return None
    # Only lists are ever relative to the working folder, in Dragonfly.
    finder = provenance if key.endswith("_list") else Provenance(ini.path.parent)
    if path := finder.look(name, [ini.path.parent]):
        return path if key.endswith("_list") else provenance.use(path)
    if provenance.is_growing and key == "in_photons_file":
        return resolve_name(name, ini.path.parent)
    remedy = f"Correct {key} in {ini.path}; it is relative to that file's folder"
    if ini.value("make_data", "out_photons_file") == name:
        remedy = f"Simulate the photons first, or correct {key} in {ini.path}"
    raise missing(resolve_name(name, ini.path.parent), remedy)


def _files(ini: Ini, stem: str, provenance: Provenance) -> list[Entry | None]:
    """Those that `stem`_file or `stem`_list names."""
    if ini.value("emc", f"{stem}_file") and ini.value("emc", f"{stem}_list"):
        raise InputError(ini.path, f"sets both {stem}_file and {stem}_list", "Comment one of them out")
    if listed := _file(ini, f"{stem}_list", provenance):
        return read_list(listed, ini.path.parent, provenance)
    return [Entry(path)] if (path := _file(ini, f"{stem}_file", provenance)) else []


def _lacking(ini: Ini, key: str, remedy: str) -> InputError:
    near = nearest(key, set(ini.sections["emc"]) - set(_KEYS["emc"]), 0.7)
    return InputError(ini.path, f"[emc] has no {key}", f"Correct the spelling of {near}" if near else remedy)


def _detectors(ini: Ini, n_files: int, provenance: Provenance) -> tuple[Path, ...]:
    name = ini.value("emc", "in_detector_file")
    unmade = name and name == ini.value("make_detector", "out_detector_file") and ini.value("parameters", "detsize")
    if name and unmade and not Provenance(ini.path.parent).look(name, [ini.path.parent]):
        provenance.notes.append(f"There is no {name}, so the detector is made from [parameters]")
        return ()
    paths = tuple(entry.path for entry in _files(ini, "in_detector", provenance) if entry)
    if not paths and nearest("in_detector_file", set(ini.sections["emc"]) - set(_KEYS["emc"]), 0.8):
        raise _lacking(ini, "in_detector_file", "Add it")
    if len(paths) not in (0, 1, n_files):
        cause = f"lists {len(paths)} detector files for {n_files} photon files"
        raise InputError(ini.path, cause, "Give in_detector_list one line for each photon file; repeats are allowed")
    return paths


def _symmetry(ini: Ini) -> str | None:
    fold = ini.value("emc", "axial_sym") or "1"
    if not (fold.isdecimal() and len(fold) < 4):
        raise InputError(ini.path, f"axial_sym = {fold} is not a whole number below 1000", "Give the order of the axis")
    # Dragonfly names the abstract groups: S4 is the octahedron's rotations.
    group = {"s4": "O", "a5": "I"}.get(ini.choice("emc", "point_group", ("1", "s4", "a5")) or "1")
    old = (name for key, name in _OLD_SYMMETRIES.items() if ini.switch("emc", key, False))
    asked = sorted({name for name in (group, f"C{int(fold)}" if int(fold) > 1 else None, *old) if name})
    if len(asked) > 1:
        raise InputError(ini.path, f"asks for the symmetries {' and '.join(asked)} at once", "Keep one of them")
    return asked[0] if asked else None


def _modes(ini: Ini, key: str, least: int, most: int) -> int:
    given = re.sub(r"[.,]0*$", "", ini.value("emc", key) or str(least))
    if not (given.isdecimal() and len(given) < 4 and least <= int(given) <= most):
        cause = f"{key} = {given} is not a whole number from {least} to {most}"
        raise InputError(ini.path, cause, "Correct it, or comment it out")
    return int(given)


def _is_2d(ini: Ini) -> bool:
    return (ini.value("emc", "recon_type") or "").lower() == "2d"


def _n_classes(ini: Ini) -> int | None:
    """One mode is only Dragonfly's default, and so leaves the number to the data."""
    count = 1 if _is_2d(ini) else _modes(ini, "num_modes", 1, MOST_CLASSES)
    return count if count > 1 else None


def _n_averages(ini: Ini) -> int:
    """Dragonfly adds the modes that do not turn to the others. Here any average may come out round."""
    turning = _modes(ini, "num_modes", 1, MOST_AVERAGES)
    return turning + _modes(ini, "num_nonrot_modes", 0, MOST_AVERAGES - turning)


def _has_given_scales(ini: Ini) -> bool:
    """Without need_scaling Dragonfly reads no scale_file, and with update_scale it only starts from it."""
    return ini.switch("emc", "need_scaling", True) and not ini.switch("emc", "update_scale", True)


def _scales(ini: Ini, provenance: Provenance) -> Path | None:
    if not _has_given_scales(ini):
        return None
    if path := _file(ini, "scale_file", provenance):
        return path
    if ini.value("emc", "need_scaling") is None:
        provenance.notes.append("With update_scale = 0 and no need_scaling, every fluence is 1, as in Dragonfly")
        return None
    remedy = "Add 'scale_file = FILE', or set need_scaling = 0 to hold every fluence at 1"
    raise InputError(ini.path, "[emc] sets update_scale = 0, but has no scale_file", remedy)


def _check_keys(ini: Ini, provenance: Provenance) -> None:
    if "emc" not in ini.sections:
        near = nearest("emc", ini.sections)
        remedy = f"Correct the spelling of [{near}]" if near else "Add one with in_photons_file and in_detector_file"
        raise InputError(ini.path, "has no [emc] section", remedy)
    for key, (harmless, instead) in _NOT_HONOURED.items():
        if (value := ini.value("emc", key)) is None or re.sub(r"(?<=\d)[.,]0*$", "", value.lower()) in harmless:
            continue
        cause = f"[emc] sets {key} = {value}, which would change the result, but semc {instead}"
        raise InputError(ini.path, cause, "Comment that out to reconstruct without it")
    needless = set(_TUNING) - ({"num_nonrot_modes"} if _is_2d(ini) else set())
    needless -= {"scale_file"} if _has_given_scales(ini) else set()
    if tuning := [key for key, value in ini.sections["emc"].items() if key in needless and value]:
        provenance.notes.append(f"Not needed, since semc tunes itself: {', '.join(tuning)}")
    for section, keys in ini.sections.items():
        if section in _KEYS:
            provenance.warnings += [
                unknown_key(key, f"[{section}]", _KEYS[section]) for key in keys if key not in _KEYS[section]
            ]
        elif near := nearest(section, _KEYS, 0.85):
            provenance.warnings.append(f"Unknown section, passed over: [{section}] (is it [{near}]?)")


def read_config(path: Path, options: InputOptions | None = None, provenance: Provenance | None = None) -> Config:
    """Read a config, and refuse one that asks for more than semc does."""
    ini, options, provenance = Ini(path), options or InputOptions(), provenance or Provenance()
    _check_keys(ini, provenance)
    photons = tuple(entry for entry in _files(ini, "in_photons", provenance) if entry)
    if not (photons or provenance.is_growing):
        raise _lacking(ini, "in_photons_file", "Add 'in_photons_file = FILE', or in_photons_list")
    detectors = () if options.detector else _detectors(ini, len(photons), provenance)
    made = not (options.detector or detectors)
    return Config(
        photons=photons,
        options=parameters.with_parameters(ini, options, provenance) if made else options,
        detectors=detectors,
        backgrounds=() if options.background else tuple(_files(ini, "background", provenance)),
        background_scales=_file(ini, "bgscale_file", provenance),
        blacklist=None if options.blacklist else _file(ini, "blacklist_file", provenance),
        selection=ini.choice("emc", "selection", ("odd_only", "even_only")),
        start_model=_file(ini, "start_model_file", provenance),
        symmetry=_symmetry(ini),
        n_classes=_n_classes(ini),
        n_averages=_n_averages(ini) if _is_2d(ini) else None,
        fit_fluence=ini.switch("emc", "need_scaling", True) and not _has_given_scales(ini),
        scales=_scales(ini, provenance),
        wavelength_angstrom=ini.positive("parameters", "lambda"),
        from_parameters=made and ini.value("parameters", "detsize") is not None,
        ewald_radius_voxels=ini.positive("parameters", "ewald_rad", may_be_thousands=True) if made else None,
        mask=parameters.further_mask(ini, provenance) if made and options.mask else None,
        path=path,
        lengths_mm=parameters.read_lengths_mm(ini) if detectors else (None, None),
    )
