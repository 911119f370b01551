"""From what the user points at to a `Source`."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from semc_dask.data.detector import IGNORED, Detector
from semc_dask.data.pattern_table import LEFT_OUT, USED, PatternTable
from semc_dask.data.photons import offsets
from semc_dask.data.source import Source
from semc_dask.errors import InputError
from semc_dask.formats.concatenated_files import ConcatenatedFiles, Reader
from semc_dask.formats.containers import Patterns, open_patterns
from semc_dask.formats.crystfel.geom_file import Geom, is_geom
from semc_dask.formats.dragonfly.blacklist import read_blacklist
from semc_dask.formats.dragonfly.config import Config, read_config
from semc_dask.formats.dragonfly.lists import Entry, read_list
from semc_dask.formats.instrument import Geometry, Instrument, assemble, expected_shape, read_geometry
from semc_dask.formats.limits import check_patterns, check_pixels
from semc_dask.formats.options import FILE_FIELDS, InputOptions, given
from semc_dask.formats.provenance import Provenance
from semc_dask.formats.text import head_text, uncommented
from semc_dask.formats.values import read_amounts
from semc_dask.formats.volumes.volume_file import read_volume

_Setting = tuple[Path | None, Entry | None]
"""A detector file and a background. Photon files that share both share a detector."""


def _config(path: Path, options: InputOptions, provenance: Provenance) -> Config:
    """A config as it is; a file of patterns, or a list of them, as the config that would name it."""
    if path.is_dir() and not (path := path / "config.ini").exists():
        raise InputError(path.parent, "is a folder with no config.ini", "Give a config, a file of patterns or a store")
    text = uncommented(head_text(path, 1 << 18) or "")
    if path.suffix.lower() == ".ini" or re.search(r"(?m)^[^\S\n]*\[.*\][^\S\n]*$", text):
        config = read_config(path, options, provenance)
    elif is_geom(text) or re.match(r"\s*\d+(?:[ \t]+[\d.]+){0,2}\s*\n\s*-?\d", text):
        remedy = "Give it with --detector, and the patterns as the input"
        raise InputError(path, "describes a detector, and holds no patterns", remedy)
    elif re.search(r"(?m)^[\w \t]+=", text):
        config = read_config(path, options, provenance)
    elif text:
        config = Config(tuple(entry for entry in read_list(path, path.parent, provenance) if entry), options)
    else:
        config = Config((Entry(provenance.use(path)),), options)
    detector, background, blacklist = (
        provenance.given(getattr(options, name), f"--{name}") for name in ("detector", "background", "blacklist")
    )
    return replace(
        config,
        detectors=(detector,) if detector else config.detectors,
        backgrounds=(Entry(background),) if background else config.backgrounds,
        blacklist=blacklist or config.blacklist,
    )


def _settings(path: Path, config: Config) -> list[_Setting]:
    """That of each photon file."""
    count, backgrounds = len(config.photons), config.backgrounds or (None,)
    spellings: dict[Path, Path] = {}
    named = [spellings.setdefault(detector.resolve(), detector) for detector in config.detectors]
    detectors: list[Path | None] = [*named] if len(named) == count else [named[0] if named else None] * count
    distinct = list(dict.fromkeys(detectors))
    if len(backgrounds) in (1, count):
        return list(zip(detectors, backgrounds * (count // len(backgrounds)), strict=True))
    if len(backgrounds) != len(distinct):
        cause = f"lists {len(backgrounds)} backgrounds for {len(distinct)} detectors and {count} photon files"
        raise InputError(path, cause, "Give background_list one line for each detector, or for each photon file")
    return [(detector, backgrounds[distinct.index(detector)]) for detector in detectors]


def _joined(detectors: list[Detector]) -> Detector:
    if len(detectors) == 1:
        return detectors[0]
    arrays = (
        np.concatenate([getattr(part, name) for part in detectors]) for name in ("q_voxels", "correction", "mask")
    )
    setup_of = np.repeat(np.arange(len(detectors), dtype=np.int32), [*map(len, detectors)])
    return Detector(next(arrays), next(arrays), next(arrays), detectors[0].ewald_radius_voxels, setup_of)


def _background(entry: Entry | None, instrument: Instrument) -> np.ndarray:
    if entry is None:
        return np.zeros(len(instrument.detector))
    needed = instrument.detector.mask < IGNORED
    return read_amounts(entry.path, entry.dataset, "background", instrument.shape, "pixel", needed)


def _left_out(path: Path, config: Config, n_patterns: int) -> np.ndarray:
    left_out = read_blacklist(config.blacklist, n_patterns) if config.blacklist else np.zeros(n_patterns, bool)
    if config.selection:
        # As in Dragonfly's Python package, odd_only keeps the first, third and so on of those that the blacklist keeps.
        left_out[np.flatnonzero(~left_out)[int(config.selection == "odd_only") :: 2]] = True
    if left_out.all():
        remedy = "Check the blacklist, where 1 leaves a pattern out, and the selection"
        raise InputError(config.blacklist or path, f"leaves out all {n_patterns:,} patterns", remedy)
    return left_out


def _identity(config: Config, settings: list[_Setting], provenance: Provenance) -> str:
    """It follows what the config means and not its text, so that a new comment does not redo a run."""

    def plain(item: object) -> object:
        if isinstance(item, Entry):
            return plain(item.path), item.dataset
        if isinstance(item, tuple | list):
            return [plain(part) for part in item]
        return str(item.resolve()) if isinstance(item, Path) else item

    flags = [
        (name, provenance.working_folder / value if name in FILE_FIELDS else value)
        for name, value in given(config.options).items()
    ]
    meaning = [*vars(replace(config, options=InputOptions())).values(), flags, settings]
    return hashlib.sha256(ascii((plain(meaning), sorted(provenance.stamps.items()))).encode()).hexdigest()[:32]


@contextmanager
def open_source(path: Path, options: InputOptions, provenance: Provenance) -> Iterator[Source]:
    """Open a config, its folder, a file of patterns or a list of them, and check that all fits together."""
    config = _config(path, options, provenance)
    settings = _settings(path, config)
    geometries: dict[Path | None, Geometry] = {None: None}
    for detector, _ in settings:
        if detector and detector not in geometries:
            geometries[detector] = read_geometry(detector, config, provenance)

    def opener(index: int) -> AbstractContextManager[Patterns]:
        geometry = geometries[settings[index][0]]
        geom = geometry if isinstance(geometry, Geom) else None
        return open_patterns(config.photons[index], config.options, expected_shape(geometry, config), geom, provenance)

    with ConcatenatedFiles(opener) as shelf:
        numbers = {setting: number for number, setting in enumerate(dict.fromkeys(settings))}
        owners, lengths = np.array([numbers[setting] for setting in settings]), np.zeros(len(settings), np.int64)
        instruments: list[Instrument] = []
        for (detector, _), number in numbers.items():
            files = np.flatnonzero(owners == number).tolist()
            instruments.append(assemble(shelf, files, detector, geometries[detector], config, provenance))
            lengths[files] = instruments[-1].lengths
            check_pixels(path, sum(len(each.detector) for each in instruments))
        home = config.photons[0].path if len(settings) == 1 else path
        check_patterns(home, count := int(lengths.sum()))
        if count == 0:
            raise InputError(home, "holds no patterns, and so no photons", "Check the conversion that wrote it")

        sizes, several = np.array([len(each.detector) for each in instruments]), len(instruments) > 1
        reader = Reader(
            shelf, lengths.tolist(), [instruments[n].counter for n in owners], offsets(sizes)[owners].tolist()
        )
        left_out, background, scales = _left_out(path, config, count), None, None
        if any(config.backgrounds):
            parts = (_background(entry, instruments[number]) for (_, entry), number in numbers.items())
            background = np.concatenate(list(parts))
            if config.background_scales:
                scales = read_amounts(config.background_scales, None, "scale", (count,), "pattern", ~left_out)
        elif config.background_scales:
            provenance.notes.append("bgscale_file is passed over, since there is no background")
        yield Source(
            path=home,
            identity=_identity(config, settings, provenance),
            detector=_joined([each.detector for each in instruments]),
            n_patterns=count,
            read=reader.read,
            fit_fluence=config.fit_fluence,
            wavelength_angstrom=instruments[0].wavelength_angstrom,
            table=PatternTable(
                count,
                setup=np.repeat(owners, lengths) if several else None,
                background_scale=scales,
                flag=np.where(left_out, LEFT_OUT, USED),
            ),
            background=background,
            start_model=read_volume(config.start_model) if config.start_model else None,
            symmetry=config.symmetry,
            files=tuple(map(Path, provenance.stamps)),
            warnings=lambda: [*dict.fromkeys(provenance.warnings), *reader.warnings()],
        )
