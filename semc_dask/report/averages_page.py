"""classes.html: the page of `semc classify`."""

import shlex
from pathlib import Path

import numpy as np

from semc_dask.formats.patterns.averages_file import Averages
from semc_dask.report import colours, svg
from semc_dask.report.axis import Axis, Units
from semc_dask.report.page import render
from semc_dask.runtime.paths import Input, name_input

NAME = "classes.html"
_SIDE = 200


def write_page(path: Path, found: Averages, source: Input, folder: Path) -> None:
    """Write the page of the averages that were made from `source` into `folder`."""
    scale, units = Axis.logarithmic(found.images, "photons per pixel", dim_share=0.02), Units(found.voxel_per_angstrom)
    x, y = (units.across(name, found.images.shape[1] / 2) for name in ("qx", "qy"))
    counts = np.bincount(found.labels[found.labels >= 0], minlength=len(found.images))
    charts = [svg.plane(colours.levels(image, scale), x, y, _SIDE) for image in found.images]
    last = np.flatnonzero(counts)[-1]
    page, _ = render(
        "averages.html",
        ["averages.js"],
        summary={"input": name_input(source)},
        filled=f"0-{last}" if last else "0",
        classes=list(zip(charts, counts, counts / counts.sum(), found.mean_photons, strict=True)),
        bar=svg.colour_bar(scale, colours.BRIGHTNESS),
        folder=shlex.quote(str(folder)),
    )
    path.write_bytes(page)
