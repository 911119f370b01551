"""Whether to go on with a sample: how fast hits arrive, and how many more the next step in resolution would take."""

from typing import Any

import numpy as np

from semc_dask.analysis.verdict import are_too_few
from semc_dask.constants.following import LEAST_FORETELLING_CC, NEXT_STEP, RATE_UPDATES
from semc_dask.constants.verdict import CC_HALF_THRESHOLD


def hit_rate(history: list[dict[str, Any]]) -> float | None:
    """Patterns a second over the last few updates, by the times of their files. None until there are two."""
    recent = list({point["file_time"]: point for point in history}.values())[-RATE_UPDATES:]
    seconds, count = (recent[-1][key] - recent[0][key] for key in ("file_time", "patterns"))
    return count / seconds if seconds > 0 and count > 0 else None


def mean_cc_half(summary: dict[str, Any]) -> float:
    """Out to the last good pixel. It still shows progress once the resolution has reached that."""
    inside = np.array(summary["cc_half"])[np.array(summary["radius_voxels"]) <= summary["edge_voxels"]]
    return float(inside.mean()) if len(inside) else 0.0


def _two_digits(value: float) -> int:
    return max(round(float(f"{value:.1e}")), 1)


def _growth_needed(summary: dict[str, Any], target_voxels: float, fringe_voxels: float) -> float:
    """By what factor the patterns must grow for CC1/2 to hold out to a radius.

    CC1/2 is S / (S + N), and the noise N falls in proportion to the patterns.
    """
    radii, cc_half = np.array(summary["radius_voxels"]), np.array(summary["cc_half"])
    window = np.maximum(1 - abs(radii[:, None] - radii) / max(fringe_voxels / 2, 1), 0)
    between = np.linspace(summary["resolution_voxels"], target_voxels, 20)
    worst = np.interp(between, radii, window @ cc_half / window.sum(1)).min()
    worst = float(np.clip(worst, LEAST_FORETELLING_CC, CC_HALF_THRESHOLD))
    return CC_HALF_THRESHOLD / (1 - CC_HALF_THRESHOLD) * (1 - worst) / worst


def duration(seconds: float) -> str:
    """In seconds, minutes or hours."""
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def next_step(summary: dict[str, Any], fringe_voxels: float, n_patterns: int, rate: float | None) -> dict[str, Any]:
    """The entry `next_step`, for the summary of `n_patterns` that arrive at this `rate`."""
    radius, voxel, target, more = summary["resolution_voxels"], summary["voxel_per_angstrom"], None, None
    if summary["limited_by"] == "edge":
        text = f"More patterns will lower the noise, but reach no further. The mean CC½ is {mean_cc_half(summary):.3f}."
    elif summary["limited_by"] == "bandlimit":
        text = "The bandlimit ends the resolution, so more patterns will not improve it. Raise --max-bandlimit."
    elif not summary.get("shows_particle", True):
        text = "The patterns show no particle, so more of the same would not help."
    else:
        if radius and not are_too_few(summary):
            target = min(NEXT_STEP * radius, summary["edge_voxels"])
            goal = f"reach {1 / (target * voxel):.1f} Å" if voxel else f"reach a radius of {target:.0f} voxels"
            factor = _growth_needed(summary, target, fringe_voxels)
        else:
            goal, factor = "give a volume to rely on", summary["patterns_needed"] / max(summary["patterns"]["used"], 1)
        if factor > 1:
            more = _two_digits((factor - 1) * n_patterns)
            wait = f", which is {duration(more / rate)} at the present rate" if rate else ""
            text = f"About {more:,} more patterns should {goal}{wait}."
        else:
            text = "There are patterns enough for a particle of this size and brightness, so more may not help."
    return {
        "text": text,
        "resolution_voxels": target,
        "resolution_angstrom": 1 / (target * voxel) if target and voxel else None,
        "more_patterns": more,
        "seconds": round(more / rate, 1) if more and rate else None,
    }
