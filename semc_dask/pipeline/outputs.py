"""Writing a run's output files."""

from pathlib import Path
from typing import Any

from semc_dask.emc import outliers
from semc_dask.formats import result_file
from semc_dask.formats.blacklist import write_blacklist
from semc_dask.formats.result_file import Outcome
from semc_dask.pipeline.files import replacing
from semc_dask.report.slices import draw_slices

PICTURE, SUMMARY, BLACKLIST = "slices.png", "summary.json", "outliers_blacklist.txt"
NAMES = (result_file.NAME, SUMMARY, BLACKLIST, PICTURE)
"""Every file that a run may write as its result."""


def write_outputs(output: Path, outcome: Outcome, description: dict[str, Any]) -> None:
    """Write them all. The result file, by which a finished run is known, takes its place last."""
    with replacing(output / result_file.NAME) as result_path:
        result_file.write_result(result_path, outcome, description)
        with replacing(output / SUMMARY) as path:
            path.write_text(result_file.summary_text(outcome.summary), encoding="utf-8")
        with replacing(output / BLACKLIST) as path:
            write_blacklist(path, outcome.fits.flags != outliers.USED)
        with replacing(output / PICTURE) as path:
            draw_slices(path, outcome.volume, outcome.weights, outcome.summary["voxel_per_angstrom"])
