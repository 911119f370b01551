"""The page of `semc compare`, and the files of its curves."""

from typing import Any

import numpy as np

from semc_dask.analysis.compare import R_FACTOR_THRESHOLD
from semc_dask.report import svg
from semc_dask.report.axis import Axis, Units
from semc_dask.report.curves import against_q
from semc_dask.report.page import render

NAME = "compare.html"


def draw_comparison(scores: dict[str, Any], units: Units, **texts: str) -> dict[str, bytes]:
    """The files, by name, for the scores of `--json`. `texts` are the `inputs`, the `headline` and what is `aligned`.

    The scores of two densities are against q in 1/Å, so their `units` have a voxel of 1.
    """
    radii = np.array(scores.get("radius_voxels") or scores["q_per_angstrom"])
    label, values = ("FSC", scores["fsc"]) if "fsc" in scores else ("correlation", scores["correlation"])
    agreement = against_q(1.04 * radii[-1], units, Axis.around([1, *values], label))
    agreement.level_rule(0.5, "0.5")
    agreement.line(radii * units.per_voxel, np.array(values), svg.BLUE)
    cumulative = np.array(scores["amplitude_r_factor"])
    y = Axis.around([1.1 * R_FACTOR_THRESHOLD, *cumulative], "cumulative R-factor of the amplitudes")
    r_factor = against_q(1.04 * radii[-1], units, y)
    r_factor.level_rule(R_FACTOR_THRESHOLD, str(R_FACTOR_THRESHOLD))
    r_factor.line(radii * units.per_voxel, cumulative, svg.BLUE)
    views = {"summary": {"input": texts["inputs"]}, "agreement": agreement, "r_factor": r_factor, **texts}
    page, files = render("comparison.html", ["pointer.js"], **views)
    return {NAME: page, **files}
