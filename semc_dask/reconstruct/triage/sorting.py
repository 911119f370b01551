"""From the copies of one run's hits to its record: their kinds, sizes and fluences."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from semc_dask.analysis.effects import pixel_voxels
from semc_dask.constants.hits import SAMPLE_HITS
from semc_dask.data.detector import IGNORED, Detector
from semc_dask.data.photons import Photons
from semc_dask.data.rings import radial_profile
from semc_dask.emc.hits import kinds
from semc_dask.emc.hits.kinds import BALL, KINDS, SINGLE, Fits
from semc_dask.emc.hits.sorter import Conditions, Sorter, fit_sorter
from semc_dask.emc.loop import rendering
from semc_dask.emc.loop.evidence import prepare, shape_droplet
from semc_dask.formats.triage.hit_files import Layout, read_block, read_layout
from semc_dask.formats.triage.record_file import Record
from semc_dask.model.absolute import ELECTRON_RADIUS_UM, WATER_ELECTRONS_PER_ANGSTROM3, measure_solid_angle_sr
from semc_dask.model.intensity import Intensity
from semc_dask.preprocess import binning, survey
from semc_dask.reconstruct.executor import Executor
from semc_dask.runtime.threads import one_blas_thread

_TASK_HITS, _N_EXAMPLES, _PROFILE_RINGS = 4000, 2, 100


class Target(Protocol):
    """The particle that is looked for."""

    electrons: float | None

    def fit_to(self, detector: Detector, wavelength_angstrom: float | None) -> tuple[Detector, float, Intensity]:
        """The detector without the pixels that are not needed, the period of the fringes, and the intensity."""


class _Run(NamedTuple):
    """The findings of all blocks, without the photons of the hits."""

    folder: Path
    layout: Layout
    sigmas: np.ndarray
    """(frame,)."""
    hits: list[np.ndarray]
    """For each block, the numbers of the frames that are hits."""
    events: np.ndarray
    scales: np.ndarray
    """(frame,): of the background, for a hit."""
    background: np.ndarray
    """(pixel,)."""
    n_misses: int
    bad_pixels: np.ndarray
    bad_cells: np.ndarray


def _gather(folder: Path) -> _Run:
    layout = read_layout(folder)
    detector, table, n_misses = layout.detector, layout.table, 0
    sigmas, amounts = np.zeros((2, len(table)), np.float32)
    sums, n_seen, hits, events, pixels, cells = np.zeros((2, len(detector))), np.zeros(len(detector)), [], [], [], []
    for block in (read_block(folder, number) for number in range(layout.n_blocks)):
        hits.append(block.frames[block.is_hit])
        sigmas[block.frames], amounts[hits[-1]], n_misses = (
            block.sigmas,
            block.background_photons,
            n_misses + block.n_misses,
        )
        sums += block.miss_photons
        n_seen += block.n_misses * (detector.setups == table.setup[block.frames[0]])
        events.append(block.events)
        pixels.append(block.bad_pixels)
        cells.append(block.bad_cells)
    used = detector.mask < IGNORED
    levels = (np.bincount(detector.setups, used * sums[0] / np.maximum(n_seen, 1)))[detector.setups]
    background = used * levels * sums[0] / np.maximum(sums[1], 1e-30)
    if not n_misses and layout.stated_background is not None:
        background = used * layout.stated_background.astype(float)
    scales = amounts / np.maximum(np.bincount(detector.setups, background), 1e-30)[table.setup]
    scales = np.where(scales > 0, scales, 1) if background.any() else np.ones(len(table))
    found = np.unique(np.concatenate(pixels), axis=0), np.unique(np.concatenate(cells))
    return _Run(folder, layout, sigmas, hits, np.concatenate(events), scales, background, n_misses, *found)


def _read_hits(run: _Run, wanted: np.ndarray, bins: binning.Bins) -> Iterator[Photons]:
    """On the bins, block by block, those of the hits whose frames have some numbers."""
    for number, frames in enumerate(run.hits):
        if len(rows := np.flatnonzero(np.isin(frames, wanted))):
            table = run.layout.table.take(frames[rows]).having(background_scale=run.scales[frames[rows]])
            yield replace(bins.photons(read_block(run.folder, number).hits.take(rows)), rows=table)


def _match_setups(detector: Detector) -> tuple[Detector, float]:
    """In the volume's voxels, with corrections that are in one unit for all setups. Also that unit's solid angle."""
    if not detector.ewald_radius_voxels:
        return binning.coarsened(detector), np.nan
    angles = np.array([measure_solid_angle_sr(detector, setup) for setup in range(detector.setups.max() + 1)])
    matched = replace(detector, correction=detector.correction * (angles / angles[0])[detector.setups])
    return binning.coarsened(matched), float(angles[0])


def _prepare(
    run: _Run, detector: Detector, target: Target | None, shifts: np.ndarray | None
) -> tuple[binning.Bins, Sorter]:
    rng, frames = np.random.default_rng(0), np.concatenate(run.hits)
    # The faintest hits say little, and the brightest are mostly no single particles.
    brighter = frames[
        run.sigmas[frames] >= np.quantile(run.sigmas[frames], 0.3 * (len(frames) > SAMPLE_HITS), method="lower")
    ]
    sample, reference = rng.permutation(brighter)[:SAMPLE_HITS], None
    if target:
        detector, fringe, reference = target.fit_to(detector, run.layout.wavelength_angstrom)
    else:
        coarse = binning.for_survey(detector)
        fringe = survey.fringe_period(coarse.detector, Photons.joined([*_read_hits(run, sample, coarse)]))
    bins = binning.for_fringe(detector, fringe)
    known = Conditions(bins.detector, fringe, bins.sums(run.background), reference, bins.label(run.layout.quadrant_of))
    return bins, fit_sorter(known, Photons.joined([*_read_hits(run, sample, bins)]), shifts, rng)


@one_blas_thread
def _fit_hits(sorter: Sorter, photons: Photons, seed: int) -> kinds.Fits:
    return kinds.fit_hits(sorter, photons, seed)


def _fit_all(run: _Run, bins: binning.Bins, sorter: Sorter, connect: Callable[[], Executor]) -> tuple[Fits, np.ndarray]:
    """The fits and the photons (hit,), in the order of the blocks. Only a few tasks' hits are held at a time."""
    frames, used = np.concatenate(run.hits), run.layout.detector.mask < IGNORED
    chunks, futures, fits, photons = np.array_split(frames, -(-len(frames) // _TASK_HITS)), [], [], []
    for seed, chunk in enumerate(chunks):
        hits = Photons.joined([*_read_hits(run, chunk, binning.Bins(run.layout.detector))])
        photons.append(hits.totals(used))
        if len(chunks) == 1:
            # This process has the model ready from the sample.
            fits.append(_fit_hits(sorter, bins.photons(hits), seed))
        else:
            futures.append(connect().submit(_fit_hits, sorter, bins.photons(hits), seed, name="sort"))
            if len(futures) > 2 * connect().n_cores():
                fits.append(futures.pop(0).result())
    return Fits.joined([*fits, *(each.result() for each in futures)], np.arange(len(frames))), np.concatenate(photons)


def _render(run: _Run, bins: binning.Bins, sorter: Sorter, fits: Fits, rows: np.ndarray, is_ball: bool) -> Record:
    """Some hits, by their rising rows, beside their fits."""
    geometry, table = sorter.geometry, (fits.as_ball if is_ball else fits.as_particle).take(rows)
    detector, photons = geometry.detector, Photons.joined([*_read_hits(run, np.concatenate(run.hits)[rows], bins)])
    pixels, spheres = np.flatnonzero(detector.mask < IGNORED), prepare(sorter.model, geometry)[0].spheres
    amounts = table.fluence * table.size**6
    if is_ball:
        spheres = shape_droplet(geometry)[1]
        amounts = table.fluence / spheres.means[0]
    fitted = rendering.render(spheres, detector, pixels, table)[:, rendering.SIGNAL] * amounts[:, None]
    fitted += np.outer(table.background_scale, geometry.shells.of_background.weight[pixels])
    counts, seen = rendering.measure(photons, detector, pixels)
    exposure = np.where(seen > 0.5, detector.correction[pixels], np.nan)
    return {
        "examples/index": photons.table.index,
        "examples/q_voxels": detector.q_voxels[pixels, :2].astype(np.float32),
        "examples/measured": (counts / exposure).astype(np.float32),
        "examples/fitted": (fitted / exposure).astype(np.float32),
    }


def _sort(
    run: _Run, target: Target | None, shifts: np.ndarray | None, connect: Callable[[], Executor]
) -> tuple[Record, Record, np.ndarray | None]:
    """The columns of the hits in the order of the blocks, the examples, and the quadrants' shifts."""
    detector, solid_angle_sr = _match_setups(run.layout.detector)
    bins, sorter = _prepare(run, detector, target, shifts)
    fits, photons = _fit_all(run, bins, sorter, connect)
    chances, sizes, fluences = kinds.weigh_kinds(fits)
    voxel = detector.voxel_per_angstrom(run.layout.wavelength_angstrom) or np.nan
    kind, per_um2 = chances.argmax(1), 1 / (ELECTRON_RADIUS_UM**2 * solid_angle_sr)
    diameters = fits.as_ball.size.astype(float) / (sorter.geometry.fringe_voxels * voxel)
    of_ball = per_um2 * fits.as_ball.fluence / (WATER_ELECTRONS_PER_ANGSTROM3 * np.pi / 6 * diameters**3) ** 2
    unit = per_um2 * sorter.brightness if target and target.electrons else np.nan
    columns = {
        "kind": np.array(KINDS, bytes)[kind],
        "probability": chances.max(1),
        "size": np.where(kind < BALL, sizes, np.nan).astype(np.float32),
        "fluence_per_um2": np.select([kind < BALL, kind == BALL], [unit * fluences, of_ball], np.nan),
        "diameter_angstrom": diameters,
        "photons": photons,
        "is_selected": kind == SINGLE if target else kind != BALL,
    }
    best = np.flatnonzero(columns["is_selected"] if columns["is_selected"].any() else kind >= 0)
    best = np.sort(best[np.argsort(-photons[best], kind="stable")[:_N_EXAMPLES]])
    is_ball = not (target and columns["is_selected"].any())
    examples = _render(run, bins, sorter, fits, best, is_ball) | {"examples/is_ball": np.array(is_ball)}
    return columns, examples | {"examples/voxel_per_angstrom": np.array(voxel)}, sorter.shifts_voxels


def _median(values: np.ndarray) -> float | None:
    return float(np.median(finite)) if len(finite := values[np.isfinite(values)]) else None


def _summarise(run: _Run, hits: Record, shift_pixels: float | None) -> dict[str, Any]:
    """Its row of runs.csv."""
    table, chosen, count = run.layout.table, hits["is_selected"], len(hits["index"])
    is_shown = chosen if chosen.any() else hits["kind"] == KINDS[BALL].encode()
    photons = np.bincount(run.layout.detector.setups, run.background)[table.setup].mean()
    return {
        "frames": len(table),
        "hits": count,
        "hit_rate": count / max(count + run.n_misses, 1),
        **{f"{name}s": int(np.count_nonzero(hits["kind"] == name.encode())) for name in KINDS},
        "median_size": _median(hits["size"][chosen]),
        "median_fluence_per_um2": _median(hits["fluence_per_um2"][is_shown]),
        "median_diameter_angstrom": _median(hits["diameter_angstrom"][is_shown]),
        "median_signal_photons": _median((hits["photons"] - hits["background_photons"])[is_shown]),
        "background_photons": float(photons) if run.n_misses or photons else None,
        "median_pulse_energy_j": _median(table.pulse_energy_j),
        "bad_pixels": len(run.bad_pixels),
        "bad_cells": len(run.bad_cells),
        "quadrant_shift_pixels": shift_pixels,
    }


class Sorted(NamedTuple):
    """What is known of a run in the end."""

    record: Record
    row: dict[str, Any]
    detector_digest: str
    shifts_voxels: np.ndarray | None


def sort_run(
    folder: Path, target: Target | None, shifts: dict[str, np.ndarray], connect: Callable[[], Executor]
) -> Sorted:
    """From the folder of its hits. `shifts` are the quadrants' in earlier runs, by the detector's digest."""
    run = _gather(folder)
    frames, table, detector = np.concatenate(run.hits), run.layout.table, run.layout.detector
    moved, examples = shifts.get(run.layout.detector_digest), Record()
    hits: Record = dict.fromkeys(
        ("probability", "size", "fluence_per_um2", "diameter_angstrom", "photons"), np.zeros(0)
    )
    hits |= {"kind": np.zeros(0, "S7"), "is_selected": np.zeros(0, bool)}
    if len(frames):
        hits, examples, moved = _sort(run, target, moved, connect)
    hits |= {name: getattr(table, name)[frames] for name in ("index", "train", "cell", "pulse_energy_j", "setup")}
    levels = np.bincount(detector.setups, run.background)[hits["setup"]]
    hits |= {"event": run.events, "hit_sigma": run.sigmas[frames], "background_scale": run.scales[frames]}
    hits["background_photons"] = levels * run.scales[frames]
    of_frames = {"index": table.index, "trainId": table.train, "cellId": table.cell, "hit_sigma": run.sigmas}
    for name, values in ("is_hit", True), ("is_selected", hits["is_selected"]), ("kind", hits["kind"]):
        of_frames[name] = np.full(len(table), b"miss", "S7") if name == "kind" else np.zeros(len(table), bool)
        of_frames[name][frames] = values

    radii, profile = radial_profile(
        detector, run.background, max(detector.pitch_voxels, detector.range_voxels(1)[1] / _PROFILE_RINGS)
    )
    n_setups, voxel = int(detector.setups.max()) + 1, detector.voxel_per_angstrom(run.layout.wavelength_angstrom)
    of_detector = {
        "background": run.background.astype(np.float32).reshape(n_setups, -1),
        "bad_pixels": np.unique(run.bad_pixels % [1 << 30, len(detector) // n_setups], axis=0),
        "bad_cells": run.bad_cells,
    }
    groups = {
        "frames": of_frames,
        "hits": {name: values[np.argsort(frames)] for name, values in hits.items()},
        "detector": of_detector,
        "profile": {"q_voxels": radii, "background": profile, "voxel_per_angstrom": np.array(voxel or np.nan)},
    }
    record = {f"{group}/{name}": values for group, own in groups.items() for name, values in own.items()} | examples
    largest = None
    if moved is not None:
        record["detector/quadrant_shifts_pixels"] = moved * binning.voxel_factor(detector) / pixel_voxels(detector)
        largest = float(np.hypot(*record["detector/quadrant_shifts_pixels"].T).max())
    return Sorted(record, _summarise(run, hits, largest), run.layout.detector_digest, moved)
