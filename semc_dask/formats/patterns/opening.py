"""From what the user points at to a `Source`."""

import hashlib
import os
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import partial
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from semc_dask.data.geometry_form import CONFIG, FLAG, OTHER
from semc_dask.data.losses import patterns_named
from semc_dask.data.pattern_table import LEFT_OUT, USED
from semc_dask.data.readout import Peaks
from semc_dask.data.recording import Recording
from semc_dask.data.source import Source
from semc_dask.errors import InputError
from semc_dask.formats.arrays.frames import Frames
from semc_dask.formats.arrays.numbering import LengthError, Numbering
from semc_dask.formats.crystfel.events import Event, name_events
from semc_dask.formats.crystfel.geom_file import Geom, is_geom
from semc_dask.formats.crystfel.quadrants import find_quadrants
from semc_dask.formats.dragonfly.blacklist import read_blacklist
from semc_dask.formats.dragonfly.config import Config, read_config
from semc_dask.formats.dragonfly.lists import Entry, read_list
from semc_dask.formats.dragonfly.scale_file import read_scales
from semc_dask.formats.files.provenance import Provenance, missing
from semc_dask.formats.files.text import head_text, uncommented
from semc_dask.formats.options import FILE_FIELDS, NONE, InputOptions, given
from semc_dask.formats.patterns import averages_file, q_scale
from semc_dask.formats.patterns.backgrounds import run_background
from semc_dask.formats.patterns.by_products import NoPatternsError
from semc_dask.formats.patterns.concatenated_files import ConcatenatedFiles, EventReader, Reader
from semc_dask.formats.patterns.containers import KEEP_CLASSES, Patterns, open_patterns
from semc_dask.formats.patterns.globs import expand_glob, is_pattern, with_files
from semc_dask.formats.patterns.instrument import Instrument, assemble, read_geometry
from semc_dask.formats.patterns.setups import Geometry, Setting, Survey, expected_shape, survey
from semc_dask.formats.volumes import result_file
from semc_dask.formats.volumes.volume_file import read_start_model
from semc_dask.runtime.paths import Input, list_paths
from semc_dask.runtime.progress import few_of_a_kind

_RELEASED_OPTIONS = (
    "InputOptions(detector=None, dataset=None, adu_per_photon=None, mask=None, mask_dataset=None, mask_polarity=None, "
    "distance_mm=None, pixel_size_mm=None, wavelength_angstrom=None, photon_energy_ev=None, center_pixels=None, "
    "frame_shape=None, beamstop_pixels=None, polarization=None, background=None, blacklist=None)"
)
_RELEASED_FIELDS = (
    "detectors", "backgrounds", "background_scales", "blacklist", "selection", "start_model", "symmetry", "fit_fluence",
    "wavelength_angstrom", "from_parameters", "ewald_radius_voxels",
)  # fmt: skip
"""What the first release made an identity from. It must not change, or its stores would no longer be recognised."""
_MOST_NAMED, _MOST_LISTED = 3, 40
"""Of the files that are passed over, so many get a warning each, and so many more are listed."""


def read_input(path: Path, options: InputOptions, provenance: Provenance) -> Config:
    """A config as it is; a file of patterns, or a list of them, as the config that would name it."""
    if path.is_dir() and not (path := path / "config.ini").exists():
        if path.with_name(averages_file.NAME).is_file():
            raise InputError(path.parent, "holds 2D classes, of which none is chosen", KEEP_CLASSES)
        if path.with_name(result_file.NAME).is_file():
            remedy = "Give --select with a condition on its patterns, or give its patterns.zarr for a new run"
            raise InputError(path.parent, "holds a finished run", remedy)
        remedy = (
            "Give a config, files of patterns, a glob or a store. 'semc triage' and 'semc run --follow' read a folder"
        )
        raise InputError(path.parent, "is a folder with no config.ini", remedy)
    text = uncommented(head_text(path, 1 << 18) or "")
    if path.suffix.lower() == ".ini" or re.search(r"(?m)^[^\S\n]*\[.*\][^\S\n]*$", text):
        config = read_config(path, options, provenance)
    elif is_geom(text) or re.match(r"\s*\d+(?:[ \t]+[\d.]+){0,2}\s*\n\s*-?\d", text):
        remedy = "Give it with --detector, and the patterns as the input"
        raise InputError(path, "describes a detector, and holds no patterns", remedy)
    elif re.search(r"(?m)^[\w \t]+=", text):
        config = read_config(path, options, provenance)
    elif text or (provenance.is_growing and path.suffix.lower() in (".txt", ".lst", ".list")):
        config = Config(tuple(entry for entry in read_list(path, path.parent, provenance) if entry), options)
    else:
        config = Config((Entry(provenance.use(path)),), options)
    return with_flags(config, options, provenance)


def _read_several(paths: tuple[Path, ...], options: InputOptions, provenance: Provenance) -> Config:
    """Files of patterns, globs and lists, one after another. A file that is named twice counts once."""
    bare, entries = with_flags(Config((), options), options, provenance), list[Entry]()
    for path in paths:
        if is_pattern(path):
            if not (found := with_files(expand_glob(path), bare).photons):
                remedy = "Check the glob. 'semc run --follow' waits for files that are still to come"
                raise InputError(path, "matches no file", remedy)
            entries += [Entry(provenance.given(each.path.absolute(), "the link") or each.path) for each in found]
        elif not path.exists():
            raise missing(path, "Check its name")
        elif replace(config := read_input(path, options, provenance), photons=()) == bare:
            entries += config.photons
        else:
            raise InputError(path, "is a config, which cannot be joined with other inputs", "List all files in it")
    distinct = {(each.path.resolve(), each.dataset, each.choice): each for each in entries}
    # The lines of several lists say nothing of their order among each other, so each file's events follow the last's.
    if any(each.events for each in entries):
        for number, (key, each) in enumerate(distinct.items()):
            events = each.events or (Event(each.path, 0, None),)
            distinct[key] = replace(each, events=tuple(event._replace(place=number) for event in events))
    return replace(bare, photons=tuple(distinct.values()))


def with_flags(config: Config, options: InputOptions, provenance: Provenance) -> Config:
    """With the files that the user's flags name in place of its own."""
    detector, background, blacklist = (
        provenance.given(getattr(options, name), f"--{name}") for name in ("detector", "background", "blacklist")
    )
    return replace(
        config,
        detectors=(detector,) if detector else config.detectors,
        backgrounds=(Entry(background),) if background else config.backgrounds,
        blacklist=blacklist or config.blacklist,
    )


def settings_of(path: Path, config: Config) -> list[Setting]:
    """The detector and the background of each photon file."""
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


def _instruments(files: ConcatenatedFiles, found: Survey, config: Config, provenance: Provenance) -> list[Instrument]:
    """That of each setup. The largest goes first, so that a small one can take its gain from it."""
    made: dict[int, Instrument] = {}
    known: dict[Setting, tuple[Peaks, float | None]] = {}
    for number in np.argsort(-np.bincount(found.numbering.take(found.setup_of)), kind="stable").tolist():
        setup, likely = found.setups[number], None
        wavelength = setup.placement.wavelength_angstrom
        if setup.setting in known:
            likely, theirs = known[setup.setting]
            likely = replace(
                likely, adu_per_photon=likely.adu_per_photon * (theirs / wavelength if theirs and wavelength else 1)
            )
        made[number] = assemble(files, found, number, likely, config, provenance)
        if (calibration := made[number].calibration) and calibration.readout.peaks:
            known.setdefault(setup.setting, (calibration.readout.peaks, wavelength))
    return [made[number] for number in range(len(made))]


def _is_counted(found: Survey, config: Config) -> bool:
    """Whether the blacklist has lines for the sums and darks among the files, as one that leaves them out must have."""
    n_images = sum(error.n_images for error in found.passed_over.values())
    if not (n_images and config.blacklist and found.numbering.frame_of is None):
        return False
    try:
        read_blacklist(config.blacklist, found.numbering.n_frames + n_images)
    except LengthError:
        return False
    return True


def _warn_of_other_files(errors: list[NoPatternsError], provenance: Provenance) -> None:
    for error in errors[:_MOST_NAMED]:
        provenance.warnings.append(f"A file is passed over, since {error.source} {error.cause}")
    if rest := [Path(error.source).name for error in errors[_MOST_NAMED:]]:
        names = ", ".join(rest[:_MOST_LISTED]) + " and more" * (len(rest) > _MOST_LISTED)
        provenance.warnings.append(
            f"Further files that hold no patterns are passed over, {len(rest):,} in all: {names}"
        )


def _left_out(
    path: Path, config: Config, numbering: Numbering, others: np.ndarray, provenance: Provenance
) -> np.ndarray:
    """(pattern,), bool. `others` (pattern,) marks the images that have a number, but are no patterns."""
    left_out, n_patterns = np.zeros(numbering.n_patterns, bool), numbering.n_patterns
    if blacklist := config.blacklist:
        left_out = numbering.read(lambda flags: read_blacklist(blacklist, len(flags)), ~left_out)
    if len(repeats := np.flatnonzero(numbering.find_repeats())):
        provenance.warnings.append(f"Left out for repeating an event of the list: {patterns_named(repeats)}")
    provenance.readings.update(["sums"] * bool((others & ~left_out).any()))
    left_out[repeats] = left_out[others] = True
    if config.selection:
        # As in Dragonfly's Python package, odd_only keeps the first, third and so on of those that the blacklist keeps.
        left_out[np.flatnonzero(~left_out)[int(config.selection == "odd_only") :: 2]] = True
    if left_out.all():
        remedy = "Check the blacklist, where 1 leaves a pattern out, and the selection"
        raise InputError(config.blacklist or path, f"leaves out all {n_patterns:,} patterns", remedy)
    return left_out


def _identity(config: Config, settings: list[Setting], numbering: Numbering, provenance: Provenance) -> str:
    """It follows what the config means and not its text, so that a new comment does not redo a run."""

    def plain(item: object) -> object:
        if isinstance(item, Entry):
            return plain(item.path), item.dataset
        if isinstance(item, tuple | list):
            return [plain(part) for part in item]
        return str(item.resolve()) if isinstance(item, Path) else item

    def placed(value: Any) -> object:
        return [*map(placed, value)] if isinstance(value, tuple) else provenance.working_folder / value

    flags = [(name, placed(value) if name in FILE_FIELDS else value) for name, value in given(config.options).items()]
    rest = [*(getattr(config, name) for name in _RELEASED_FIELDS), flags, settings, *sorted(provenance.readings)]
    rest += [config.scales] if config.scales else []
    if numbering.frame_of is not None:
        rest.append(hashlib.sha256(numbering.frame_of.astype("<i8").tobytes()).hexdigest())
    meaning = f"[{plain(config.photons)!a}, {_RELEASED_OPTIONS}, {ascii(plain(rest))[1:]}"
    return hashlib.sha256(f"({meaning}, {sorted(provenance.stamps.items())!a})".encode()).hexdigest()[:32]


def open_source(source: Input, options: InputOptions, provenance: Provenance) -> AbstractContextManager[Source]:
    """Open a config, its folder, files of patterns or lists of them, and check that all fits together."""
    path = list_paths(source)[0]
    if isinstance(source, tuple) or is_pattern(path):
        config = _read_several(list_paths(source), options, provenance)
    else:
        config = read_input(path, options, provenance)
    return open_config(path, config, options, provenance, is_picked=len(config.photons) == 1)


def _find_misses(found: Survey, config: Config, provenance: Provenance) -> tuple[np.ndarray, str | None]:
    """The patterns (pattern,), bool, that their files say are no hits, and those datasets in words."""
    is_miss = np.zeros(found.numbering.n_frames, bool)
    for index, (_, is_hit) in found.hits.items():
        is_miss[found.starts[index] : found.starts[index + 1]] = ~is_hit
    is_miss, names = found.numbering.take(is_miss), " and ".join(sorted({name for name, _ in found.hits.values()}))
    if is_miss.all():
        remedy = f"Give --hit-dataset {NONE} to use every frame, or find the hits with 'semc triage'"
        raise InputError(config.photons[min(found.hits)].path, f"has no hit by {names}", remedy)
    if not is_miss.any():
        return is_miss, None
    provenance.readings.add("hits")
    selection = f"{names} chooses {np.count_nonzero(~is_miss):,} of {len(is_miss):,} frames"
    provenance.notes.append(f"{selection}. --hit-dataset {NONE} would use them all")
    return is_miss, selection


def _describe(files: ConcatenatedFiles, found: Survey, config: Config, selection: str | None) -> Recording:
    setup, options = found.setups[0], config.options
    placement = replace(setup.placement, pixel_size_mm=options.pixel_size_mm or setup.placement.pixel_size_mm)
    names = tuple(os.path.abspath(each.path) for each in config.photons)  # noqa: PTH100, since links are to stay.
    distance_mm, pixel_mm = config.lengths_mm
    recording = Recording(names, placement.distance_mm or distance_mm, placement.pixel_size_mm or pixel_mm, selection)
    if len(found.setups) > 1 or (len(placement.shape) < 3 and len(placement.panels) < 2):
        return recording
    frames, geom = files[setup.files[0]], setup.geometry if isinstance(setup.geometry, Geom) else None
    dataset, n_axes = (frames.name, len(frames.counts)) if isinstance(frames, Frames) else ("", 1)
    quadrant_of, text, panels = find_quadrants(placement, geom, dataset, n_axes)
    return replace(recording, quadrant_of=quadrant_of, geom=text, panel_quadrants=panels)


@contextmanager
def open_config(
    path: Path, config: Config, options: InputOptions, provenance: Provenance, is_picked: bool = False
) -> Iterator[Source]:
    """Open the files of a config that was read from `path`.

    Sums, darks and the like are passed over, and NoPatternsError is raised if there is nothing else. If the user has
    picked this one file, as `is_picked` says, its images are read whatever they are.
    """
    settings = settings_of(path, config)
    geometries: dict[Path | None, Geometry] = {None: None}
    for named, _ in settings:
        if named and named not in geometries:
            geometries[named] = read_geometry(named, config, provenance)

    picked = {0} if is_picked else set()

    def opener(index: int) -> AbstractContextManager[Patterns]:
        geometry = geometries[settings[index][0]]
        geom = geometry if isinstance(geometry, Geom) else None
        expected = expected_shape(geometry, config)
        return open_patterns(config.photons[index], config.options, expected, geom, provenance, index not in picked)

    with ConcatenatedFiles(opener) as files:
        home = config.photons[0].path if len(settings) == 1 else path
        found = survey(files, settings, geometries, config, home, provenance)
        _warn_of_other_files([*found.passed_over.values()], provenance)
        with_images, others = [index for index, error in found.passed_over.items() if error.n_images], []
        if _is_counted(found, config):
            picked.update(others := with_images)
            found = survey(files, settings, geometries, config, home, provenance)
        elif with_images:
            provenance.readings.add("sums")
        numbering, instruments = found.numbering, _instruments(files, found, config, provenance)
        count, setup_of = numbering.n_patterns, numbering.take(found.setup_of)
        found = replace(found, setups=[each.setup for each in instruments])
        of_frames = Reader(files, found.starts, found.setup_of, [each.counter for each in instruments])
        reader = of_frames if numbering.frame_of is None else EventReader(of_frames, numbering.frame_of)
        file_of = np.arange(len(settings), dtype=np.int32).repeat(np.diff(found.starts))
        is_other = numbering.take(np.isin(file_of, others))
        left_out, calibration = _left_out(path, config, numbering, is_other, provenance), instruments[0].calibration
        is_miss, selection = _find_misses(found, config, provenance)
        if (left_out := left_out | is_miss).all():
            raise InputError(
                config.blacklist or path, "leaves out every hit", f"Check it, or give --hit-dataset {NONE}"
            )
        is_bare = not (found.hits or config.blacklist or config.path or numbering.frame_of is not None)
        is_bare &= not (any(config.backgrounds) or any(found.have_backgrounds) or config.options.hit_dataset)
        table = found.identifiers if numbering.frame_of is None else found.identifiers.take(numbering.frame_of)
        fluences = numbering.read(partial(read_scales, config.scales), ~left_out) if config.scales else None
        background, scales = run_background(files, found, instruments, left_out, config, provenance)
        detector = q_scale.joined(instruments, setup_of, provenance)
        wavelengths = (each.placement.wavelength_angstrom for each in found.setups)
        form = instruments[0].geometry_form if len(instruments) == 1 else OTHER
        del instruments

        def name_frames(numbers: np.ndarray) -> list[str]:
            pairs = zip(numbering.take(file_of)[numbers].tolist(), numbers, strict=True)
            runs = ((index, [number for _, number in run]) for index, run in groupby(pairs, itemgetter(0)))
            return [name for index, run in runs for name in name_events(files[index], table.index[run])]

        yield Source(
            path=home,
            identity=_identity(config, settings, numbering, provenance),
            detector=detector,
            n_patterns=count,
            read=reader.read,
            fit_fluence=config.fit_fluence,
            wavelength_angstrom=next(filter(None, wavelengths), None),
            table=table.having(
                setup=setup_of if len(found.setups) > 1 else None,
                file=numbering.take(file_of) if len(settings) > 1 else None,
                background_scale=scales,
                given_fluence=fluences,
                flag=np.where(left_out, LEFT_OUT, USED),
            ),
            background=background,
            start_model=read_start_model(config.start_model) if config.start_model else None,
            symmetry=config.symmetry,
            n_classes=config.n_classes,
            n_averages=config.n_averages,
            files=tuple(map(Path, provenance.stamps)),
            warnings=lambda: [*few_of_a_kind(provenance.warnings), *reader.losses.warnings()],
            geometry_warnings=lambda: few_of_a_kind(provenance.doubts),
            losses=reader.losses if any(found.are_dense) else None,
            readout=calibration.readout if calibration else None,
            geometry_form=FLAG if form == CONFIG and options.center_pixels else form,
            recording=_describe(files, found, config, selection),
            may_hold_misses=is_bare,
            name_events=name_frames,
        )
