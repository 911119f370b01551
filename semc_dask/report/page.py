"""report.html: one page that needs no other file, made from what intensity.h5 holds. See docs/how-to/report.md."""

import base64
import hashlib
import json
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from semc_dask.formats.volumes.result_file import Datasets
from semc_dask.report import (
    class_views,
    colours,
    curves,
    density_views,
    effect_views,
    examples,
    findings,
    follow_views,
    logbook,
    motion_views,
    pattern_views,
    volume_views,
)
from semc_dask.report.axis import Units
from semc_dask.report.next_steps import next_step
from semc_dask.report.saving import Files
from semc_dask.runtime.threads import one_blas_thread

NAME = "report.html"
_GENERATOR = b'<meta name="generator" content="semc-dask">'
_HISTOGRAMS = {
    "spread_degrees": "spread of the orientation (degrees)",
    "fluence": "fluence (relative)",
    "log_likelihood": "log-likelihood over a featureless particle (nats)",
}


def _resource(name: str) -> str:
    return Path(__file__).with_name(name).read_text(encoding="utf-8")


@cache
def template(name: str) -> jinja2.Template:
    """One of the pages of this folder."""
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_resource),
        autoescape=True,
        optimized=False,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    return environment.get_template(name)


def render(name: str, scripts: list[str], **views: object) -> tuple[bytes, Files]:
    """A page that may run the `scripts` of this folder and no others, and the files of its curves."""
    texts, files = [_resource(each) for each in scripts], Files()
    text = template(name).render(
        scripts=texts,
        script_hashes=[base64.b64encode(hashlib.sha256(each.encode()).digest()).decode() for each in texts],
        palette=colours.BRIGHTNESS.tolist(),
        files=files,
        next_step=next_step,
        **views,
    )
    # A file's name need not be valid Unicode.
    return text.encode(errors="replace"), files


def write_density_report(path: Path, summary: dict[str, Any], density: np.ndarray | None) -> None:
    """Write a page of a density (x, y, z) alone, whose intensity is elsewhere."""
    units = Units(summary["voxel_per_angstrom"])
    views = None if density is None else density_views.views(density, summary["density"], units)
    path.write_bytes(render("density_page.html", ["density.js", "pointer.js"], summary=summary, density=views)[0])


def write_report(path: Path, data: Datasets) -> None:
    """Write a run's page. The same datasets give the same bytes."""
    path.write_bytes(draw_report(data)[0])


@one_blas_thread
def draw_report(data: Datasets) -> tuple[bytes, Files]:
    """A run's page, and the files of its curves."""
    summary = findings.bring_up_to_date(json.loads(data["summary"]))
    units, frame = Units(summary["voxel_per_angstrom"]), volume_views.frame_of(summary)
    motions = motion_views.views(data, summary, units)
    classes, data = class_views.classes(data, summary, units), class_views.members_only(data, 0)
    density = None if classes else data.get("density")
    return render(
        "page.html",
        ["page.js", "density.js", "pointer.js"],
        summary=summary,
        units=units,
        whole=findings.sum_up(summary),
        facts=logbook.describe_run(summary),
        maps=class_views.name_files(summary, 0),
        density=None if density is None else density_views.views(density, summary["density"], units, frame),
        classes=classes,
        motions=motions,
        merges=curves.merges(data, summary, units),
        follow=follow_views.views(summary, units),
        size=len(data["intens"]),
        slices=volume_views.slices(data, summary, units),
        shells=volume_views.shell_maps(data, summary, units),
        energy=volume_views.energy(data, summary, units),
        agreement=curves.agreement(data, summary, units),
        profile=curves.profile(data, units),
        overlaps=curves.overlaps(data, summary, units),
        alignment=curves.alignment(data, summary, units),
        convergence=curves.convergence(data),
        coverage=pattern_views.coverage(data, summary),
        histograms={name: pattern_views.histogram(data, name, label) for name, label in _HISTOGRAMS.items()},
        effects=effect_views.views(data, summary, units),
        examples=examples.examples(data, units),
    )


def is_report(path: Path) -> bool:
    """Whether a file is such a page."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return _GENERATOR in file.read(1024)
