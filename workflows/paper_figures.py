"""The figures of paper.py."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox
from scipy.ndimage import affine_transform

from semc_dask.analysis.planning import ShellPlan
from semc_dask.emc.reference.paper_scheme import PaperFit
from semc_dask.report import plan_plot
from semc_dask.sphere import harmonics
from semc_dask.sphere.correlation import best_rotation
from semc_dask.sphere.rotations import rotated

SCORES = {
    "truncated": "R, truncated truth",
    "theoretical": "R",
    "from_inner_shell": "R, from the inner shell",
    "correlation": "mean correlation",
}
_PRINTED = {3: ("0.152", "0.171"), 5: ("0.143", "0.148"), 7: ("0.0979", "0.0998")}
"""The paper's own Table I."""


def _figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), dpi=80, layout="constrained")


def energy(path: Path, plans: list[ShellPlan], chosen: list[ShellPlan]) -> None:
    figure = _figure(12, 4.2)
    for axes, draw in zip(figure.subplots(1, 2), (plan_plot.draw_counts, plan_plot.draw_angular_power), strict=True):
        draw(axes, plans)
        for entry in chosen:
            axes.axvline(entry.q_per_angstrom, color="0.6", linestyle=":")
    figure.savefig(path)


def required_patterns(path: Path, by_count: list[list[ShellPlan]], chosen: list[ShellPlan]) -> None:
    """Each shell at several photon counts, and then all three at the particle's own."""
    figure = _figure(12, 8)
    top, bottom = figure.subfigures(2, squeeze=False)[:, 0]
    for axes, plans in zip(top.subplots(1, 3, sharey=True), zip(*by_count, strict=True), strict=True):
        plan_plot.draw_patterns(axes, list(plans))
        axes.set_title(f"Ring {plans[0].shell}")
    plan_plot.draw_patterns(bottom.subplots(), chosen)
    figure.savefig(path)


def _globes(figure: Figure, rows: list[list[tuple[str, np.ndarray]]]) -> None:
    """Rows of titled shells (1, degree, order), all on the colour scale of the last."""
    polar, azimuth = np.linspace(0, np.pi, 60), np.linspace(-np.pi, np.pi, 120)
    grid = figure.subplots(len(rows), len(rows[-1]), subplot_kw={"projection": "mollweide"}, squeeze=False)
    values = [[harmonics.Mesh(c.shape[-1], polar, azimuth).synthesise(c)[0] for _, c in row] for row in rows]
    low, high = values[-1][-1].min(), values[-1][-1].max()
    for axes in grid.ravel():
        axes.set_axis_off()
    for line, row, maps in zip(grid, rows, values, strict=True):
        for axes, (title, _), shown in zip(line, row, maps, strict=False):
            image = axes.pcolormesh(azimuth, np.pi / 2 - polar, shown, vmin=low, vmax=high, shading="gouraud")
            axes.set_title(title, fontsize="medium")
    figure.colorbar(image, ax=grid, label="photons per pixel", shrink=0.8)


def rising_bandlimit(path: Path, title: str, fits: list[PaperFit], level: float, truth: np.ndarray) -> dict[int, float]:
    """Traces, and each fit beside the truth. Return each fit's correlation with the whole truth."""
    figure = _figure(max(12, 2 * len(fits) + 3), 6.5)
    figure.suptitle(title)
    top, bottom = figure.subfigures(2, squeeze=False)[:, 0]
    likelihood = np.concatenate([fit.log_likelihoods for fit in fits])
    traces = {
        "log-likelihood (nats a pattern)": likelihood,
        "its relative change": abs(np.diff(likelihood, prepend=np.nan) / likelihood),
        "mutual information (nats)": np.concatenate([fit.informations for fit in fits]),
    }
    firsts = np.cumsum([0.5, *(len(fit.informations) for fit in fits[:-1])])
    for axes, (label, trace) in zip(top.subplots(1, 3), traces.items(), strict=True):
        axes.plot(np.arange(1, len(trace) + 1), trace, ".-")
        axes.set(xlabel="iteration", ylabel=label, yscale="log" if "relative" in label else "linear")
        for first, fit in zip(firsts, fits, strict=True):
            axes.axvline(first, color="0.7", linestyle=":")
            axes.text(first, 1.02, fit.coefficients.shape[-1], transform=axes.get_xaxis_transform())

    found, known, correlations = [], [], {}
    for fit in fits:
        bandlimit = fit.coefficients.shape[-1]
        matrix, correlations[bandlimit] = best_rotation(harmonics.resized(fit.coefficients, truth.shape[-1]), truth)
        found.append((f"L = {bandlimit}: r = {correlations[bandlimit]:.2f}", level * rotated(fit.coefficients, matrix)))
        known.append((f"truth, cut at {bandlimit}", harmonics.resized(truth, bandlimit)))
    _globes(bottom, [found, [*known, ("truth", truth)]])
    figure.savefig(path)
    return correlations


def turned(volume: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    middle = np.full(3, len(volume) // 2)
    return affine_transform(volume, rotation.T, middle - rotation.T @ middle, order=1)


def slices(path: Path, volumes: dict[str, tuple[np.ndarray, int | None]], radius_voxels: float) -> None:
    """Two central slices of named cubes, each with its bandlimit, on the colour scale of the last."""
    figure, truth = _figure(12, 4.8), list(volumes.values())[-1][0]
    middle, grid = len(truth) // 2, figure.subplots(2, len(volumes))
    outside = np.hypot(*(np.indices(truth.shape[:2]) - middle)) > radius_voxels
    low, high = np.quantile(truth[middle][~outside], 0.02), truth.max()
    for column, (name, (cube, bandlimit)) in zip(grid.T, volumes.items(), strict=True):
        column[0].set_title(f"{name}, L = {bandlimit}" if bandlimit else name, fontsize="medium")
        for axes, axis in zip(column, (2, 0), strict=True):
            plane = np.where(outside, np.nan, np.maximum(cube.take(middle, axis), low))
            image = axes.imshow(np.log10(plane.T), vmin=np.log10(low), vmax=np.log10(high), cmap="magma")
            axes.set_axis_off()
    figure.colorbar(image, ax=grid, label="log10 of photons per pixel", shrink=0.8)
    figure.savefig(path)


def _spread(values: list[float]) -> str:
    if len(values) < 2:
        return "".join(f"{value:.3f}" for value in values)
    return f"{np.median(values):.3f} ({min(values):.3f} to {max(values):.3f})"


def table_cells(row: dict) -> list[str]:
    scores = (_spread(row.get(key, [])) for key in SCORES)
    return [row["scheme"], str(row["bandlimit"] or "any"), *scores]


def table(path: Path, rows: list[dict], n_seeds: int) -> None:
    printed = [["as printed, for 2BUK", str(bandlimit), *values, "", ""] for bandlimit, values in _PRINTED.items()]
    cells = printed + [table_cells(row) for row in rows]
    figure = _figure(13, 0.3 * len(cells) + 0.8)
    axes = figure.subplots()
    axes.set_axis_off()
    axes.set_title(f"Table I: median and range over {n_seeds} seeds" if n_seeds > 1 else "Table I, for one seed")
    heads = ["scheme", "L", *SCORES.values()]
    drawn = axes.table(cells, colLabels=heads, colWidths=[3, 1, 4, 4, 4, 4], cellLoc="center", bbox=Bbox.unit())
    drawn.auto_set_font_size(False)
    figure.savefig(path)
