"""`semc classify`: 2D class averages of a data set, and the patterns of those that the user then chooses."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from semc_dask.api import folder
from semc_dask.api.importing import import_source
from semc_dask.api.linked_input import open_linked_input
from semc_dask.api.numerical_guard import numerical_guard
from semc_dask.checks import check_whole
from semc_dask.constants.classes import (
    AVERAGE_PATTERNS,
    MOST_AVERAGE_ORDERS,
    MOST_AVERAGES,
    SAMPLE_PATTERNS,
    SAMPLE_PHOTONS,
    USUAL_AVERAGES,
)
from semc_dask.data.source import Source
from semc_dask.emc.classes import averages
from semc_dask.errors import InputError
from semc_dask.formats.options import InputOptions
from semc_dask.formats.patterns import averages_file
from semc_dask.formats.patterns.averages_file import Averages
from semc_dask.report import averages_page
from semc_dask.runtime.compiling import compile_notice
from semc_dask.runtime.file_sets import replacing_together
from semc_dask.runtime.files import check_free
from semc_dask.runtime.paths import Input
from semc_dask.runtime.progress import step
from semc_dask.runtime.threads import one_blas_thread
from semc_dask.store import layout, reading
from semc_dask.store.ledger import identify_patterns
from semc_dask.store.reading import Store


def _averaged(store: Store, n_classes: int, seed: int, stored_as: str) -> Averages:
    """Learn the classes on a sample. Then place all patterns, a block at a time, and average those."""
    geometry, shells, rng = store.geometry, store.geometry.shells, np.random.default_rng(seed)
    rings = replace(shells, weight=shells.weight + shells.of_background.weight, background=None)
    bandlimits = np.minimum(geometry.shell_bandlimits + 4, MOST_AVERAGE_ORDERS)
    count = max(int(np.clip(SAMPLE_PHOTONS / geometry.mean_photons, *SAMPLE_PATTERNS)), AVERAGE_PATTERNS * n_classes)
    with step("Classify") as progress:
        sample = store.patterns(store.batch(count, rng))
        model, shares = averages.learnt(rings, bandlimits, sample, n_classes, rng)
        progress.advance(1, f"{n_classes} classes, on a sample of {len(sample):,} patterns")

    labels, turns = np.full(store.header.n_patterns, -1, np.int16), np.zeros(store.header.n_patterns, np.float32)
    sums, photons = np.zeros((2, n_classes, len(rings), bandlimits.max()), complex), np.zeros(n_classes)
    with step("Assign", store.header.n_blocks) as progress:
        for block in range(store.header.n_blocks):
            if len(numbers := store.numbers([block])):
                placed = averages.e_step(model, shares, rings, part := store.patterns(numbers))
                labels[numbers], turns[numbers], sums = placed.labels, np.degrees(placed.turns_rad), sums + placed.sums
                photons += np.bincount(placed.labels, part.totals(rings.ring_of >= 0), n_classes)
            progress.advance(block + 1, f"{store.n_patterns:,} patterns")
    sizes = np.bincount(labels[labels >= 0], minlength=n_classes)
    order, size = np.argsort(-sizes, kind="stable"), 2 * int(geometry.detector.range_voxels()[1]) + 3
    return Averages(
        averages.as_images(averages.m_step(sums, rings, bandlimits)[order], rings, size),
        (photons / np.maximum(sizes, 1))[order],
        np.append(np.argsort(order), -1).astype(np.int16)[labels],
        turns,
        stored_as,
        store.header.identity,
        geometry.detector.voxel_per_angstrom(store.header.wavelength_angstrom),
        identify_patterns(store),
    )


def classify(
    source: Input, options: InputOptions | None, output: Path, n_classes: int | None, seed: int, overwrite: bool
) -> Path:
    """Write the averages and their page into the folder `output`, and return the path of the page."""
    if n_classes is not None:
        check_whole("--classes", n_classes, 1, MOST_AVERAGES)
    check_whole("--seed", seed, 0)
    if output.exists() and not output.is_dir():
        raise InputError(output, "is a file", "Give a folder for the output")
    data_path, page_path, target = output / averages_file.NAME, output / averages_page.NAME, output / folder.STORE
    with (
        numerical_guard(source),
        one_blas_thread,
        compile_notice(),
        open_linked_input(source, options, output) as data,
        folder.locked(output, ()),
    ):
        for path in (data_path, page_path):
            check_free(path, overwrite)
            if isinstance(data, Source) and path.resolve() in [file.resolve() for file in data.files]:
                raise InputError(path, "is an input, and would be replaced", "Choose another output folder")
        if isinstance(data, Store):
            store, stored_as = data, str(data.path)
        elif layout.is_ours(target) and not overwrite and Store.open(target).header.identity == data.identity:
            store, stored_as = Store.open(target), folder.STORE
        else:
            store, stored_as = import_source(data, target, overwrite), folder.STORE
        n_asked = data.n_averages if isinstance(data, Source) else None
        try:
            found = _averaged(store, n_classes or n_asked or USUAL_AVERAGES, seed, stored_as)
        finally:
            reading.forget()
        with replacing_together(output) as staging:
            averages_file.write_averages(staging / data_path.name, found)
            averages_page.write_page(staging / page_path.name, found, source, output)
    return page_path


def chosen(classified: Path, choice: str) -> tuple[Path, np.ndarray, dict[str, object]]:
    """The store behind a folder of averages, its patterns in some of the classes, and the summary's record of those."""
    found = averages_file.read_averages(classified)
    path = classified / found.store
    if not layout.is_ours(path) or Store.open(path).header.identity != found.identity:
        cause = f"was made from the patterns in {path}, which have gone or changed"
        raise InputError(classified / averages_file.NAME, cause, "Run 'semc classify' again, with --overwrite")
    numbers = averages_file.members(found, choice)
    return path, numbers, {"folder": str(classified), "classes": np.unique(found.labels[numbers]).tolist()}
