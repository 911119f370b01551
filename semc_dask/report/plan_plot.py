"""A picture of a plan: photon counts, energy per degree, and required patterns."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from semc_dask.analysis.planning import ShellPlan

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Q_LABEL = "q (1/Å, without 2π)"
_LEAST_SHARE = 1e-8
_MOST_CURVES = 6


def draw_counts(axes: "Axes", plans: list[ShellPlan]) -> None:
    """Photons per pixel against q."""
    axes.semilogy([plan.q_per_angstrom for plan in plans], [plan.photons_per_pixel for plan in plans], ".-")
    axes.set(xlabel=_Q_LABEL, ylabel="photons per pixel", title="Mean photon count")


def draw_angular_power(axes: "Axes", plans: list[ShellPlan]) -> None:
    """Each degree's share of a shell's energy, if it is known, under the two limiting bandlimits."""
    from matplotlib.colors import LogNorm

    q = np.array([plan.q_per_angstrom for plan in plans])
    axes.plot(q, [plan.detector_bandlimit for plan in plans], ".--", color="C1", label="limit of the detector")
    if plans[0].particle_bandlimit:
        axes.plot(q, [plan.particle_bandlimit or 0 for plan in plans], ".-", color="C3", label="limit of the particle")
    known = [plan.energy_shares for plan in plans if plan.energy_shares is not None]
    if known:
        n_degrees = max(map(len, known))
        shares = np.array([np.pad(share, (0, n_degrees - len(share))) for share in known]).T.clip(_LEAST_SHARE)
        edges = np.concatenate([[q[0] * 0.9], (q[1:] + q[:-1]) / 2, [q[-1] + np.diff(q, prepend=0).min() / 2]])
        image = axes.pcolormesh(edges, 2 * np.arange(n_degrees + 1) - 1, shares, norm=LogNorm(_LEAST_SHARE, 1))
        axes.figure.colorbar(image, ax=axes, label="share of the shell's energy")
        axes.set_ylim(-1, 2 * n_degrees - 1)
    axes.set(xlabel=_Q_LABEL, ylabel="degree", title="Energy per degree" if known else "Limiting bandlimits")
    axes.legend(loc="upper left")


def draw_patterns(axes: "Axes", plans: list[ShellPlan]) -> None:
    """Required patterns against the bandlimit, for a few shells. A square marks the bandlimit planned for."""
    from matplotlib.ticker import NullFormatter

    for index in np.unique(np.linspace(len(plans) - 1, 0, _MOST_CURVES).round().astype(int)):
        plan = plans[index]
        label = f"shell {plan.shell}, {1 / plan.q_per_angstrom:.1f} Å, {plan.photons_per_pixel:.2g} a pixel"
        axes.loglog(list(plan.patterns), list(plan.patterns.values()), ".-", label=label)
        axes.plot(plan.bandlimit, plan.patterns[plan.bandlimit], "ks", markersize=5)
    ticks = [2**power + 1 for power in range(1, max(plan.bandlimit for plan in plans).bit_length())]
    axes.set_xticks(ticks, list(map(str, ticks)))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set(xlabel="bandlimit", ylabel="patterns", title="Patterns that cover the sphere")
    axes.legend(fontsize="small")


def draw_plan(path: Path, plans: list[ShellPlan]) -> None:
    """Write a PNG of all three."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(14, 4.2), dpi=90, layout="constrained")
    for axes, draw in zip(figure.subplots(1, 3), (draw_counts, draw_angular_power, draw_patterns), strict=True):
        draw(axes, plans)
    figure.savefig(path, format="png")
