"""A picture of a forecast: the photons, the resolution against the patterns, and the patterns against the distance."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from semc_dask.analysis.proposal import Answer

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SECONDS_PER_HOUR = 3600


def _draw_photons(axes: "Axes", answer: Answer) -> None:
    q, signal, background = answer.profiles
    axes.semilogy(q, signal, label="particle")
    if background.any():
        axes.semilogy(q, background, label="background")
    axes.axvline(1 / answer.resolution_angstrom, color="k", linestyle=":", label=f"{answer.resolution_angstrom:.1f} Å")
    axes.set(xlabel="q (1/Å, without 2π)", ylabel="photons in a square one fringe wide", title="One pattern")
    axes.legend()


def _draw_resolution(axes: "Axes", answer: Answer, hits_per_second: float | None) -> None:
    from matplotlib.ticker import LogFormatter

    if not answer.curve:
        axes.text(0.5, 0.5, "No number of patterns\ngives a volume at this distance", ha="center", va="center")
        axes.set_axis_off()
        return
    axes.loglog(*np.transpose(answer.curve), label="forecast")
    axes.axhline(answer.edge_resolution_angstrom, color="grey", linestyle="--", label="edge of the detector")
    if answer.given.patterns:
        label = f"{answer.given.patterns:,} for {answer.resolution_angstrom:.1f} Å"
        axes.plot(answer.given.patterns, answer.resolution_angstrom, "ko", label=label)
    axes.yaxis.set_major_formatter(LogFormatter())
    axes.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 1)))
    axes.set(xlabel="patterns", ylabel="resolution (Å)", title="At the given distance")
    if hits_per_second:
        hourly = hits_per_second * _SECONDS_PER_HOUR
        hours = axes.secondary_xaxis("top", (lambda n: np.divide(n, hourly), lambda h: np.multiply(h, hourly)))
        hours.set_xlabel("hours")
    axes.legend()


def _draw_distances(axes: "Axes", answer: Answer) -> None:
    tried = sorted((each for each in (*answer.distances, answer.given) if each.patterns), key=lambda each: each.factor)
    if not tried:
        axes.set_axis_off()
        return
    axes.set_yscale("log")
    kinds = [
        (tried, "C0-", None),
        ([each for each in tried if not each.can_be_phased], "C3x", "hard to phase"),
        ([each for each in tried if each is answer.best], "C2*", "best"),
        ([each for each in tried if each is answer.given], "k.", "given"),
    ]
    for chosen, style, label in kinds:
        if chosen:
            places, patterns = zip(*((each.distance_mm or each.factor, each.patterns) for each in chosen), strict=True)
            axes.plot(places, patterns, style, label=label, markersize=8 if "x" in style else 13)
    counts = [each.patterns or 0 for each in tried]
    # A tight axis would make much of differences that the forecast cannot vouch for.
    axes.set_ylim(min(counts) / 3, max(counts) * 3)
    axes.legend()
    unit = "mm" if answer.given.distance_mm else "over that of the detector file"
    axes.set(xlabel=f"distance ({unit})", ylabel="patterns", title=f"To reach {answer.resolution_angstrom:.1f} Å")


def draw_forecast(path: Path, answer: Answer, hits_per_second: float | None) -> None:
    """Write a PNG of all three."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(14, 4.4), dpi=90, layout="constrained")
    photons, resolution, distances = figure.subplots(1, 3)
    _draw_photons(photons, answer)
    _draw_resolution(resolution, answer, hits_per_second)
    _draw_distances(distances, answer)
    figure.savefig(path, format="png")
