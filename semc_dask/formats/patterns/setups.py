"""Sorting the patterns by where the detector stood and at which wavelength: each such setup has its own q."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from semc_dask.data.detector import Detector
from semc_dask.data.pattern_table import PatternTable
from semc_dask.data.photons import offsets
from semc_dask.errors import InputError
from semc_dask.formats.arrays.frames import Frames, check_order
from semc_dask.formats.arrays.numbering import Numbering
from semc_dask.formats.crystfel.events import chosen_frames
from semc_dask.formats.crystfel.geom_file import Geom
from semc_dask.formats.crystfel.geom_masks import frame_shape
from semc_dask.formats.crystfel.geom_panels import geom_placement
from semc_dask.formats.dragonfly.config import Config
from semc_dask.formats.dragonfly.lists import Entry
from semc_dask.formats.files.hdf5 import reading
from semc_dask.formats.files.limits import MOST_PIXELS, MOST_SETUPS_IN_A_FILE, check_patterns, check_pixels
from semc_dask.formats.files.provenance import Provenance
from semc_dask.formats.geometry import cxi
from semc_dask.formats.geometry.detector_groups import detector_group
from semc_dask.formats.geometry.metadata import Metadata
from semc_dask.formats.geometry.placement import Placement, differ
from semc_dask.formats.options import EV_ANGSTROM
from semc_dask.formats.patterns.by_products import NoPatternsError
from semc_dask.formats.patterns.concatenated_files import ConcatenatedFiles
from semc_dask.formats.patterns.containers import Patterns, stated_placement
from semc_dask.formats.patterns.identifiers import read_hits, read_identifiers

Geometry = Detector | Geom | None
Setting = tuple[Path | None, Entry | None]
"""The detector file and the background that were given for a file of patterns."""

_LEAST_GROUP, _LEAST_GROUP_SHARE = 20, 0.05


@dataclass(frozen=True, eq=False)
class Setup:
    """One position of one detector, at one wavelength."""

    setting: Setting
    geometry: Geometry
    placement: Placement
    """With a Dragonfly detector file, only the frames' shape and the wavelength."""
    files: list[int]
    """Those that hold its patterns."""


@dataclass(frozen=True, eq=False)
class Survey:
    """What opening every file shows."""

    setups: list[Setup]
    setup_of: np.ndarray
    """(frame,), int32: -1 for a frame that a list of events does not choose."""
    starts: np.ndarray
    """(file + 1,): the number of each file's first frame."""
    are_dense: list[bool]
    have_backgrounds: list[bool]
    numbering: Numbering
    passed_over: dict[int, NoPatternsError]
    """Why a file, by its number, has no frames here."""
    identifiers: PatternTable
    """With a row for each frame."""
    hits: dict[int, tuple[str, np.ndarray]]
    """By the number of a file, what `read_hits` has found in it."""


def expected_shape(geometry: Geometry, config: Config) -> tuple[int, ...] | None:
    """That of a frame, as far as it is known before the frames are opened."""
    if isinstance(geometry, Detector):
        return (len(geometry),)
    return geometry.shape if geometry else config.options.frame_shape


def _shape(patterns: Patterns, geometry: Geometry, named: str, due: tuple[int, ...] | None) -> tuple[int, ...]:
    """The shape of a file's frames, checked against what is `named` to have the shape `due`."""
    if isinstance(geometry, Geom):
        return frame_shape(geometry, str(patterns.path), patterns.shape)
    if due and math.prod(patterns.shape) != math.prod(due):
        cause = f"has {math.prod(patterns.shape)} pixels in a pattern, but {named} has {math.prod(due)}"
        raise InputError(patterns.path, cause, "Give the detector that these patterns were recorded with")
    check_order(patterns.path, "frames", patterns.shape, f"{named} has", due or ())
    return max(patterns.shape, due or (), key=len)


def _labels(values: np.ndarray, may_cut: bool) -> np.ndarray:
    """The group (frame,) of each value. Runs are parted by gaps of half a unit, and jitter stays together.

    With `may_cut`, a scan without gaps is cut into steps of two units.
    """
    order, labels, centres = np.argsort(values, kind="stable"), np.zeros(len(values), np.intp), list[float]()
    groups = []
    for group in np.split(order, np.flatnonzero(np.diff(values[order]) > 0.5) + 1):
        low, middle, high = np.quantile(values[group], (0.05, 0.5, 0.95))
        steps = np.rint((values[group] - middle) / 2) * (may_cut and high - low > 2)
        groups += np.split(group, np.flatnonzero(np.diff(steps)) + 1)
    for group in sorted(groups, key=len, reverse=True):
        distances = abs(np.array(centres) - (middle := float(np.median(values[group]))))
        if len(group) < max(_LEAST_GROUP, _LEAST_GROUP_SHARE * len(values)) and distances.min(initial=9) < 2:
            labels[group] = distances.argmin()
        else:
            labels[group] = len(centres)
            centres.append(middle)
    return labels


def _groups(stated: Metadata, most: int) -> list[np.ndarray]:
    """The numbers of the frames that share a setup, in the order of their first frames."""
    series = [(each, True) for each in stated.scales] + [(each, False) for each in stated.shifts]
    unit = 1.0
    while series := [(values, may_cut) for values, may_cut in series if np.ptp(values) > unit / 2]:
        columns = np.array([_labels(values / unit, may_cut) for values, may_cut in series])
        firsts, labels = np.unique(columns, axis=1, return_index=True, return_inverse=True)[1:]
        if len(firsts) <= most:
            return [np.flatnonzero(labels.ravel() == label) for label in np.argsort(firsts)]
        unit *= 2
    return []


def _placements(
    patterns: Patterns, place: Callable[[Metadata], Placement], provenance: Provenance
) -> list[tuple[Placement, np.ndarray | slice]]:
    """Each placement of a file's detector, with the frames that it holds for."""
    frames = patterns if isinstance(patterns, Frames) else Frames(patterns.path, 0, patterns.shape, np.arange)
    # What is said of all frames together is void if they turn out to be several runs.
    trial = replace(provenance, warnings=[], doubts=[])
    with reading(patterns.path):
        whole = place(stated := Metadata(frames, trial))
        most = max(min(MOST_SETUPS_IN_A_FILE, MOST_PIXELS // 2 // math.prod(patterns.shape)), 1)
        if len(groups := _groups(stated, most)) > 1:
            provenance.readings.add("setups")
            return [(place(Metadata(frames, provenance, group)), group) for group in groups]
    provenance.warnings += trial.warnings
    provenance.doubts += trial.doubts
    return [(whole, slice(None))]


def _by_geom(
    geom: Geom, shape: tuple[int, ...], stated: Metadata, distance: float | None, wavelength: float | None
) -> Placement:
    """A geometry from the facility often leaves the distance and the energy to a CXI file."""
    keys, notes = {key for each in (geom.top, *geom.panels) for key in each.texts}, stated.provenance.notes
    is_cxi = stated.frames.file is not None and "entry_1" in stated.frames.file
    if is_cxi and not (wavelength or keys & {"photon_energy", "wavelength"}):
        wavelength = cxi.wavelength_angstrom(stated)
        stated.provenance.readings.update(["wavelength"] * bool(wavelength))
        notes += [f"{geom.path.name} has no photon energy, so that in the frames' file is used"] * bool(wavelength)
    if is_cxi and not (distance or "clen" in keys):
        distance = stated.scalar(detector_group(stated.frames), ("distance",), 1e3)
        notes += [f"{geom.path.name} has no clen, so the distance in the frames' file is used"] * bool(distance)
    return geom_placement(geom, shape, stated, distance, wavelength)


def _own_placement(patterns: Patterns) -> tuple[Placement | None, bool]:
    """What a file says of a detector that is given another geometry, and whether that differs between its frames."""
    if not isinstance(patterns, Frames) or patterns.file is None:
        return None, False
    try:
        return stated_placement(stated := Metadata(patterns, Provenance()), None), len(_groups(stated, 1 << 30)) > 1
    except InputError:
        # The other geometry may have been given because of this.
        return None, False


def _placer(
    geometry: Geometry, shape: tuple[int, ...], config: Config, wavelength: float | None, own: Placement | None
) -> Callable[[Metadata], Placement]:
    def place(stated: Metadata) -> Placement:
        bare = Placement(stated.frames.path, shape)
        if isinstance(geometry, Geom):
            return _by_geom(geometry, shape, stated, config.options.distance_mm, wavelength)
        if isinstance(geometry, Detector):
            return replace(bare, wavelength_angstrom=own.wavelength_angstrom if own else None)
        found = bare if config.from_parameters else stated_placement(stated, wavelength)
        return replace(found, shape=max(found.shape, shape, key=len))

    return place


def _overruled(
    placed: list[tuple[Placement, np.ndarray | slice]], name: str, given: float | None, provenance: Provenance
) -> list[tuple[Placement, np.ndarray | slice]]:
    """With what the user gives in place of the file's value."""
    stated = [value for placement, _ in placed if (value := getattr(placement, name))]
    if given and stated and max(stated) > 1.02 * min(stated):
        provenance.doubts.append(
            f"{name} varies from {min(stated):.4g} to {max(stated):.4g} in {placed[0][0].path.name}, but all its "
            f"frames are given {given:.4g}. Leave that out, and each keeps its own"
        )
    return [(replace(each, **{name: given}) if given else each, frames) for each, frames in placed]  # type: ignore[arg-type]


def _numbering(starts: np.ndarray, choices: dict[int, tuple[np.ndarray, np.ndarray]]) -> Numbering:
    """`choices` has what `chosen_frames` gives for each file, by its number."""
    if not choices:
        return Numbering(int(starts[-1]))
    frames = np.concatenate([starts[index] + numbers for index, (numbers, _) in choices.items()])
    lines = np.concatenate([lines for _, lines in choices.values()])
    return Numbering(int(starts[-1]), frames[np.argsort(lines, kind="stable")])


def survey(
    files: ConcatenatedFiles,
    settings: list[Setting],
    geometries: dict[Path | None, Geometry],
    config: Config,
    home: Path,
    provenance: Provenance,
) -> Survey:
    """Open each file, and find the setup of each frame. `settings` has an item for each file."""
    options, setups, parts = config.options, list[Setup](), list[np.ndarray]()
    energy, are_dense, have_backgrounds, count = options.photon_energy_ev, [], [], 0
    wavelength = EV_ANGSTROM / energy if energy else options.wavelength_angstrom or config.wavelength_angstrom
    known: dict[Setting, tuple[str, tuple[int, ...]]] = {}
    passed_over, choices = dict[int, NoPatternsError](), dict[int, tuple[np.ndarray, np.ndarray]]()
    identifiers, hits = list[PatternTable](), dict[int, tuple[str, np.ndarray]]()
    for index, setting in enumerate(settings):
        try:
            patterns, geometry = files[index], geometries[setting[0]]
        except NoPatternsError as error:
            passed_over[index] = error
            are_dense.append(False)
            have_backgrounds.append(False)
            parts.append(np.zeros(0, np.int32))
            continue
        named = f"the detector {setting[0]}" if setting[0] else "detsize" if config.from_parameters else "--frame-shape"
        named, due = known.get(setting) or (named, expected_shape(geometry, config))
        shape = _shape(patterns, geometry, named, due)
        if setting in known and math.prod(shape) != math.prod(due or ()):
            cause = "has frames of another size than the file before"
            raise InputError(patterns.path, cause, "Give it its own geometry")
        known[setting] = named if due else str(patterns.path), shape
        frames = patterns if isinstance(patterns, Frames) else None
        if not (frames and frames.file) and options.mask is None and (options.mask_dataset or options.mask_polarity):
            raise InputError(patterns.path, "holds no mask", "Name the mask's file with --mask")
        are_dense.append(frames is not None)
        have_backgrounds.append(frames is not None and frames.has_background)
        check_patterns(home, count := count + patterns.n_patterns)
        parts.append(np.full(patterns.n_patterns, -1, np.int32))
        wanted = np.full(patterns.n_patterns, not (events := config.photons[index].events))
        if events:
            choices[index] = chosen_frames(patterns, events)
            wanted[choices[index][0]] = True
        identifiers.append(read_identifiers(patterns))
        # A list of events has made its own choice.
        is_chosen = config.photons[index].choice and not options.hit_dataset
        if not is_chosen and (own_hits := read_hits(patterns, options.hit_dataset, provenance)):
            hits[index] = own_hits
        if not patterns.n_patterns:
            continue
        # A config has room for one wavelength only, so with several geometries theirs come first.
        own_first = len(geometries) > 2 and not (energy or options.wavelength_angstrom)
        own, varies = _own_placement(patterns) if geometry or config.from_parameters else (None, False)
        place = _placer(geometry, shape, config, None if own_first else wavelength, own)
        if len(placed := _placements(patterns, place, provenance)) == 1 and varies:
            provenance.doubts.append(
                f"The detector's position or the wavelength varies between the frames of {patterns.path.name}, but the "
                "geometry that was given has one for all. Use the file's own, or a .geom whose clen names a dataset"
            )
        placed = _overruled(placed, "distance_mm", options.distance_mm, provenance)
        if not (own_first and placed[0][0].wavelength_angstrom):
            placed = _overruled(placed, "wavelength_angstrom", wavelength, provenance)
        for placement, chosen in (pair for pair in placed if wanted[pair[1]].any()):
            alike = (
                n for n, each in enumerate(setups) if each.setting == setting and not differ(each.placement, placement)
            )
            parts[-1][chosen] = number = next(alike, len(setups))
            if number == len(setups):
                setups.append(Setup(setting, geometry, placement, []))
                check_pixels(home, sum(math.prod(each.placement.shape) for each in setups))
            setups[number].files.extend({index}.difference(setups[number].files[-1:]))
        parts[-1][~wanted] = -1
    if passed_over and not count:
        raise next(iter(passed_over.values()))
    if not count:
        raise InputError(home, "holds no patterns, and so no photons", "Check the conversion that wrote it")
    starts = offsets(np.array([len(part) for part in parts]))
    numbering = _numbering(starts, choices)
    of_frames = passed_over, PatternTable.joined(identifiers), hits
    return Survey(setups, np.concatenate(parts), starts, are_dense, have_backgrounds, numbering, *of_frames)
