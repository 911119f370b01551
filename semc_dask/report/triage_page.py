"""triage.html: the runs of a triage side by side."""

import shlex
from pathlib import Path
from typing import Any

import numpy as np

from semc_dask.formats.triage.index_file import Index, RunEntry
from semc_dask.formats.triage.record_file import Record, read_record
from semc_dask.report import colours, examples, svg
from semc_dask.report.axis import Axis, Units
from semc_dask.report.page import template
from semc_dask.runtime.paths import name_input, parse_input

_KINDS = {"singles": svg.GREEN, "clusters": svg.ORANGE, "droplets": svg.BLUE, "others": svg.GREY}
_RUN_COLOURS = (svg.BLUE, svg.ORANGE, svg.GREEN, svg.PURPLE, "#c2375f", svg.INK)
"""The curves and the pictures are of as many runs, the last ones."""
_N_BINS, _SIDE = 36, 230


def describe_run(run: RunEntry, has_reference: bool) -> str:
    """A run's findings in one line."""
    row = run.row
    parts = [f"{row['hits']:,} hits in {row['frames']:,} frames ({row['hit_rate']:.1%})"]
    names = _KINDS if has_reference else ("droplets", "others")
    parts += [", ".join(f"{row[name]:,} {name[: -1 if row[name] == 1 else None]}" for name in names)] * bool(
        row["hits"]
    )
    forms = {"size": "size {:.3f}", "diameter_angstrom": "{:,.0f} Å", "fluence_per_um2": "{:.2g} photons/µm²"}
    if medians := [form.format(value) for name, form in forms.items() if (value := row[f"median_{name}"])]:
        chosen = next((name for name in ("singles" if has_reference else "others", "droplets") if row[name]), "hits")
        parts.append(f"the median of the {chosen} has {', '.join(medians)}")
    return f"{Path(run.file).name}: {'; '.join(parts)}"


def _draw_histograms(series: list[tuple[str, str, np.ndarray]], label: str, is_log: bool = False) -> svg.Chart | None:
    """Each of the `series` is a run's name, its colour and its values (hit,)."""
    series = [(name, colour, own[own > 0]) for name, colour, own in series if (own > 0).any()]
    if not series:
        return None
    low, high = np.quantile(np.concatenate([own for _, _, own in series]), (0.005, 0.995)) * (0.98, 1.02)
    x = Axis(low / 1.5, high * 1.5, label, log=True) if is_log else Axis(low, high, label)
    edges = (np.geomspace if is_log else np.linspace)(x.low, x.high, _N_BINS + 1)
    heights = [np.histogram(own, edges)[0] for _, _, own in series]
    chart = svg.Chart(x, Axis.around(np.concatenate(heights), "hits"))
    for (name, colour, _), own in zip(series, heights, strict=True):
        chart.line(edges.repeat(2)[1:-1], own.repeat(2).astype(float), colour, name)
    return chart


def _draw_profiles(series: list[tuple[str, str, Record]]) -> svg.Chart | None:
    if not (series := [each for each in series if each[2]["background"].any()]):
        return None
    voxels = np.array([own["voxel_per_angstrom"] for _, _, own in series])
    units = Units(1.0 if np.isfinite(voxels).all() else None)
    places = [own["q_voxels"] * (own["voxel_per_angstrom"] if units.voxel_per_angstrom else 1) for _, _, own in series]
    y = Axis.logarithmic(np.concatenate([own["background"] for _, _, own in series]), "photons in a pixel")
    chart = svg.Chart(Axis.around(np.concatenate(places), f"|q| ({units.name})"), y)
    for (name, colour, own), x in zip(series, places, strict=True):
        chart.line(x, np.where(own["background"] > 0, own["background"], np.nan), colour, name)
    return chart


def _draw_examples(found: Record) -> dict[str, Any]:
    q_voxels, voxel = found["q_voxels"], float(found["voxel_per_angstrom"])
    reach, units, pairs = 1.03 * float(abs(q_voxels).max()), Units(voxel if voxel > 0 else None), []
    scale = Axis.logarithmic(np.append(found["fitted"], 1), "photons per pixel", dim_share=0.05, decades=5)
    for index, *sides in zip(found["index"].tolist(), found["measured"], found["fitted"], strict=True):
        columns = examples.coarsened(np.vstack([q_voxels.T, *sides])[:, np.isfinite(sides[0])], reach)
        nearest, axes = (
            examples.nearest_points(columns[:2].T, reach),
            [units.across(name, reach) for name in ("qx", "qy")],
        )
        planes = (colours.levels(np.append(side, np.nan), scale)[nearest] for side in columns[2:])
        pairs.append((index, [svg.plane(plane, axes[0], axes[1], _SIDE) for plane in planes]))
    return {"pairs": pairs, "is_ball": bool(found["is_ball"]), "bar": svg.colour_bar(scale, colours.BRIGHTNESS)}


def write_page(path: Path, folder: Path, index: Index) -> None:
    """Write the page of the triage in a `folder`."""
    latest = list(zip(index.runs[-len(_RUN_COLOURS) :], _RUN_COLOURS, strict=False))
    hits = [(Path(run.file).name, colour, read_record(folder, run, "hits")) for run, colour in latest]

    def choose(column: str, kinds: tuple[bytes, ...]) -> list[tuple[str, str, np.ndarray]]:
        return [(name, colour, own[column][np.isin(own["kind"], kinds)]) for name, colour, own in hits]

    wanted = (b"single",) if index.reference else (b"other",)
    text = template("triage.html").render(
        summary={"input": name_input(parse_input(index.inputs))},
        script_hashes=[],
        runs=[(Path(run.file).name, run) for run in index.runs],
        totals={name: sum(run.row[name] for run in index.runs) for name in ("frames", "hits", *_KINDS)},
        kinds={name: colour for name, colour in _KINDS.items() if index.reference or name in ("droplets", "others")},
        most_rate=max((run.row["hit_rate"] for run in index.runs), default=0) or 1,
        reference=index.reference and Path(index.reference).name,
        folder=shlex.quote(str(folder)),
        sizes=_draw_histograms(choose("size", wanted), "size over that of the reference"),
        fluences=_draw_histograms(choose("fluence_per_um2", wanted), "fluence (photons/µm²)", is_log=True),
        diameters=_draw_histograms(choose("diameter_angstrom", wanted), "diameter (Å)")
        if not index.reference
        else None,
        droplets=_draw_histograms(choose("diameter_angstrom", (b"droplet",)), "diameter (Å)"),
        profiles=_draw_profiles(
            [(Path(r.file).name, colour, read_record(folder, r, "profile")) for r, colour in latest]
        ),
        examples=[
            (Path(run.file).name, _draw_examples(found))
            for run, _ in latest
            if (found := read_record(folder, run, "examples"))
        ],
        n_latest=len(latest),
    )
    path.write_bytes(text.encode(errors="replace"))
