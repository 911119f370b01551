"""The table of figures and the paragraph of methods that a paper needs. See docs/how-to/paper.md."""

import csv
import io
import re
import textwrap
from typing import Any

import numpy as np

from semc_dask.analysis.halves import HalfScores
from semc_dask.constants.phasing import N_STEP_STARTS
from semc_dask.formats.volumes.density_files import series_of
from semc_dask.formats.volumes.result_file import Datasets
from semc_dask.phasing.thresholds import apply_usual_thresholds
from semc_dask.report.axis import Units
from semc_dask.report.class_views import read_summaries
from semc_dask.report.density_views import word_threshold
from semc_dask.report.findings import density_of, sum_up

_Entry = dict[str, Any]
_SMOOTHING_VOXELS = 4
"""The plain CC1/2 is read once it is averaged over each shell's two neighbours."""
_EFFECTS = {
    "size_spread": "a spread of sizes of {:.1%}",
    "centre_spread_pixels": "a beam centre that wandered by {:.2f} pixels",
    "background_share": "a background that held {:.0%} of the photons",
    "preferred_share": "a preferred orientation of {:.0%} of the particles",
}


def _shown(value: object, form: str) -> str | None:
    return None if value is None else form.format(value)


def _of_curve(summary: _Entry, name: str) -> str | None:
    """A curve's mean over the shells out to the resolution, and in brackets its value on the last of them."""
    if not (summary[name] and summary["resolution_voxels"]):
        return None
    values = np.array(summary[name], float)[np.array(summary["radius_voxels"]) <= summary["resolution_voxels"]]
    values = values[np.isfinite(values)]
    return f"{values.mean():.2f} ({values[-1]:.2f})" if len(values) else None


def _plain_resolution(summary: _Entry, units: Units) -> str | None:
    """Where the plain CC1/2 falls below its threshold, up to the last good pixel."""
    if not any(summary["plain_cc_half"]):
        return None
    radii, cc_half = np.array(summary["radius_voxels"]), np.nan_to_num(np.array(summary["plain_cc_half"], float))
    radius = HalfScores(radii, cc_half, cc_half, 1, 1).resolved_voxels(_SMOOTHING_VOXELS)
    return units.resolution(radius and min(radius, summary["edge_voxels"]))


def _with_thresholds(run: _Entry, number: int) -> _Entry | None:
    entry = density_of(run, number)
    return entry | apply_usual_thresholds(entry, run["voxel_per_angstrom"]) if entry and entry["files"] else None


def _column(run: _Entry, own: _Entry, number: int) -> dict[str, str | None]:
    """One class's figures, by their names. `own` is its summary."""
    units, recording, photons = (
        Units(run["voxel_per_angstrom"]),
        run.get("recording") or {},
        own.get("photons_per_pattern", {}),
    )
    symmetry, entry = own["symmetry"], run["classes"][number] if "classes" in run else None
    found = {
        "Photon energy": _shown(recording.get("photon_energy_ev"), "{:,.0f} eV"),
        "Detector distance": _shown(recording.get("distance_mm"), "{:.5g} mm"),
        "Pixel size": _shown(recording.get("pixel_size_mm"), "{:.4g} mm"),
        "Resolution at the edge of the detector": units.resolution(own["edge_voxels"]),
        "Mean fluence": _shown((own.get("absolute") or {}).get("mean_fluence_per_um2"), "{:.2g} photons/µm²"),
        "Patterns in the input": f"{run['patterns']['total']:,}",
        "Patterns used": f"{entry['patterns'] if entry else run['patterns']['used']:,}",
        "Photons a pattern, from the particle": _shown(photons.get("particle"), "{:,.1f}"),
        "Photons a pattern, from the background": _shown(photons.get("background"), "{:,.1f}"),
        "Voxel of the intensity": _shown(run["voxel_per_angstrom"], "{:.4g} 1/Å"),
        "Bandlimit": str(own["bandlimit"]),
        "Symmetry imposed": symmetry["imposed"] or "none",
        "Median spread of the orientations": f"{own['orientations']['median_spread_degrees']:.1f}°",
        "Verdict on the intensity": own["verdict"],
        "Resolution of the intensity (CC½ of the filtered halves = 0.5)": units.resolution(own["resolution_voxels"]),
        "Resolution by the plain CC½ = 0.5": _plain_resolution(own, units),
        "CC½ of the filtered halves, mean (last shell)": _of_curve(own, "cc_half"),
        "Plain CC½, mean (last shell)": _of_curve(own, "plain_cc_half"),
        "R-split, mean (last shell)": _of_curve(own, "r_split"),
    }
    if not (density := _with_thresholds(run, number)):
        return found
    return found | {
        "Verdict on the density": density["verdict"],
        "Resolution of the density": units.resolution(density["resolution_voxels"]),
        "Resolution by the FSC at half a bit": word_threshold(density["half_bit"], units),
        "Resolution by the plain PRTF at 1/e": word_threshold(density["one_over_e"], units),
        "Random starts": str(density["starts"]),
        "Voxel of the density": _shown(density["voxel_angstrom"], "{:.2f} Å"),
        "Diameter of the particle": _shown(density["diameter_angstrom"], "{:,.0f} Å"),
        "Peak density": _shown(density.get("peak_electrons_per_angstrom3"), "{:.3g} electrons/Å³"),
    }


def _table(summaries: list[_Entry]) -> list[list[str]]:
    """A row for each figure that any class has, below a row of headings."""
    columns = [_column(summaries[0], own, number) for number, own in enumerate(summaries)]
    names = [name for name in max(columns, key=len) if any(column.get(name) for column in columns)]
    headings = [f"Class {number}" for number in range(len(columns))] if columns[1:] else ["Value"]
    return [["Quantity", *headings], *([name, *(column.get(name) or "" for column in columns)] for name in names)]


def _as_latex(rows: list[list[str]]) -> str:
    head, *lines = (re.sub("([%_#])", r"\\\1", " & ".join(row)) + r" \\" for row in rows)
    begin = rf"\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}}"
    return "\n".join([begin, r"\hline", head, r"\hline", *lines, r"\hline", r"\end{tabular}", ""])


def _on_data(run: _Entry) -> list[str]:
    counts, recording, settings = run["patterns"], run.get("recording") or {}, run["settings"]
    energy, distance = recording.get("photon_energy_ev"), recording.get("distance_mm")
    setup = [f"a photon energy of {energy:,.0f} eV"] if energy else []
    setup += [f"a detector distance of {distance:.5g} mm"] if distance else []
    how = "in independent shells of reciprocal space, which were then aligned"
    how += " and refined together" if settings["refine"] else ""
    found = [
        f"The data set held {counts['total']:,} patterns{', recorded at ' * bool(setup)}{' and '.join(setup)}.",
        f"They were oriented with semc-dask {run['versions']['semc-dask']}, which runs the "
        f"expand-maximize-compress (EMC) algorithm on spherical harmonics, {how}.",
    ]
    kinds = {"left_out": "were left out beforehand", "blank": "were blank", "misfit": "were rejected as outliers"}
    dropped = "".join(f"{counts[kind]:,} {words}, " for kind, words in kinds.items() if counts[kind])
    found.append(
        f"Of the patterns, {dropped}and {counts['used']:,} were used." if dropped else "All patterns were used."
    )
    if len(classes := run.get("classes", ())) > 1:
        found.append(f"They were sorted into {len(classes)} classes, each of which was reconstructed separately.")
    return found


def _on_intensity(own: _Entry, units: Units) -> list[str]:
    found = []
    if photons := own.get("photons_per_pattern"):
        more = f" and {photons['background']:,.0f} from the background" if photons["background"] else ""
        found.append(f"The mean pattern had {photons['particle']:,.0f} photons from the particle{more}.")
    if learnt := [words.format(value) for key, words in _EFFECTS.items() if (value := own.get("effects", {}).get(key))]:
        found.append(f"The model allowed for {' and '.join(learnt)}, as fitted to the patterns.")
    group = own["symmetry"]["imposed"]
    symmetry = f"{group} symmetry imposed" if group else "no symmetry imposed other than Friedel's"
    found.append(
        f"The intensity was expanded in degrees below {own['bandlimit']} and Wiener-filtered, with {symmetry}."
    )
    if own["verdict"] == "unchecked":
        return [*found, "It was not checked against independent halves, so its resolution is unknown."]
    if not own["resolution_voxels"]:
        return [
            *found,
            "Two halves of the patterns that were reconstructed separately did not agree at any resolution.",
        ]
    limit = ", the edge of the detector" if own["resolution_voxels"] == own["edge_voxels"] else ""
    found.append(
        "Two halves of the patterns were reconstructed separately. The correlation (CC½) of the filtered halves, "
        f"with an allowance for the noise that the filter removed, stayed above {own['cc_half_threshold']} out to "
        f"{units.resolution(own['resolution_voxels'])}{limit}."
    )
    if plain := _plain_resolution(own, units):
        reach = "nowhere" if plain == "none" else f"out to {plain}"
        found.append(f"That of unfiltered trilinear merges of the halves did so {reach}.")
    return found


def _on_density(entry: _Entry, units: Units) -> list[str]:
    names = {"hio": "hybrid input-output", "raar": "relaxed averaged alternating reflections", "er": "error reduction"}
    support = "a fixed support" if entry["settings"]["support"] else "a shrink-wrap support"
    found = [
        f"Phases were retrieved by {names[entry['settings']['algorithm']]} with {support} and a real, non-negative "
        f"density. The better of {entry['starts']} random starts were aligned and averaged."
    ]
    if entry["symmetry"]:
        found.append(f"The map was averaged over {entry['symmetry']}.")
    if entry["resolution_voxels"]:
        found.append(
            "The halves were phased separately. The resolution of the density, "
            f"{units.resolution(entry['resolution_voxels'])}, is the finest at which both the product of their "
            "Fourier shell correlation (FSC) with CC½ and the amplitude-weighted "
            "phase retrieval transfer function (PRTF) stay above 0.5, within the resolution of the intensity."
        )
        if reach := word_threshold(entry["half_bit"], units):
            found.append(f"The FSC of these filtered halves stayed above the half-bit threshold out to {reach}.")
    else:
        found.append("No resolution could be established for the density.")
    if reach := word_threshold(entry["one_over_e"], units):
        found.append(f"The unweighted PRTF stayed above 1/e out to {reach}.")
    return [*found, "The hand of the map is not determined by the data."]


def _on_motion(entry: _Entry, series: _Entry | None) -> list[str]:
    found = [
        f"The intensity varied continuously along a coordinate (mode {entry['mode']}) that was inferred for each "
        f"pattern, and was evaluated at {len(entry['steps'])} steps along it."
    ]
    if entry["stretch_percent"] is not None:
        found.append(f"That mode is a stretch, with a standard deviation of {abs(entry['stretch_percent']):.1f}%.")
    if entry["cc_half"] is not None:
        found.append(f"The two halves correlated by {entry['cc_half']:.2f} on it.")
    if series and series["files"]:
        found.append("The middle step was phased from the map of the mean, and each further one from its neighbour.")
        found.append(f"Each was averaged with those of {N_STEP_STARTS} random starts that fitted as well.")
    return found


def _methods(summaries: list[_Entry]) -> str:
    run, units = summaries[0], Units(summaries[0]["voxel_per_angstrom"])
    paragraphs = [_on_data(run)]
    for number, own in enumerate(summaries):
        if len(summaries) > 1:
            paragraphs.append([f"Class {number} had {run['classes'][number]['patterns']:,} patterns."])
        paragraphs[-1] += _on_intensity(own, units)
        if density := _with_thresholds(run, number):
            paragraphs[-1] += _on_density(density, units)
        for motion in (each for each in run.get("motions", ()) if each["class"] == number):
            paragraphs[-1] += _on_motion(motion, series_of(run, motion))
    whole = sum_up(run)
    warnings = dict.fromkeys(text for part in (whole, *whole["parts"]) for text in part["warnings"])
    paragraphs += [["[Before you publish, deal with this warning of the run:", f"{text}]"] for text in warnings]
    return "\n\n".join(textwrap.fill(" ".join(each), 100, break_on_hyphens=False) for each in paragraphs) + "\n"


def write_up(data: Datasets) -> dict[str, bytes]:
    """The table and the methods, by the names of their files."""
    summaries, text = read_summaries(data), io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows := _table(summaries))
    return {
        "table.csv": text.getvalue().encode("utf-8-sig"),
        "table.tex": _as_latex(rows).encode(),
        "methods.txt": _methods(summaries).encode(errors="replace"),
    }


def lacks_starts(summary: _Entry) -> bool:
    """Whether a density has had too few random starts for the plain PRTF."""
    entries = [_with_thresholds(summary, number) for number in range(len(summary.get("classes", [0])))]
    return any(entry and not entry["one_over_e"] for entry in entries)
