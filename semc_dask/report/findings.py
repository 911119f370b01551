"""What a summary says of a whole run, for the first screen of the report and for the dashboard."""

from typing import Any

from semc_dask.analysis.resolution import state_resolution
from semc_dask.constants.motion import SAME_MODE

_BEST_FIRST = ("resolved", "unchecked", "doubtful", "unresolved")


def bring_up_to_date(summary: dict[str, Any]) -> dict[str, Any]:
    """An earlier release's summary with the headline's resolution, and without its plain figures, which were not.

    Nor are those of an update before a followed run's last pass.
    """
    if not summary.get("unfiltered_merges", True):
        summary = summary | {"plain_cc_half": [], "r_split": []}
    if "corner_resolution_voxels" in summary or "edge_voxels" not in summary:
        return summary

    def restated(entry: dict[str, Any]) -> dict[str, Any]:
        return entry | state_resolution(
            entry["resolution_voxels"], summary["edge_voxels"], summary["voxel_per_angstrom"]
        )

    found: dict[str, Any] = restated(summary) | {"plain_cc_half": [], "r_split": []}
    if "classes" in summary:
        found["classes"] = [restated(entry) for entry in summary["classes"]]
    if "follow" in summary:
        found["follow"] = summary["follow"] | {"history": [restated(each) for each in summary["follow"]["history"]]}
    return found


def density_of(summary: dict[str, Any], class_number: int) -> dict[str, Any] | None:
    """A class's entry on its density, if it has been phased."""
    return [summary.get("density"), *summary.get("class_densities", ()), *[None] * class_number][class_number]


def _told(entry: dict[str, Any]) -> dict[str, Any]:
    return {key: entry[key] for key in ("verdict", "headline", "warnings")}


def name_motion(summary: dict[str, Any], entry: dict[str, Any]) -> str:
    """What to call one of a summary's `motions`. It has a number only where there are others to tell it from."""
    n_modes = sum(each["class"] == entry["class"] for each in summary["motions"])
    of_class = f" of class {entry['class']}" * (len(summary.get("classes", ())) > 1)
    return f"Motion{of_class}" + f", mode {entry['mode']}" * (n_modes > 1)


def _is_noise(entry: dict[str, Any]) -> bool:
    """Whether the halves disagree on one of a summary's `motions`, as they can on one that the user asked for."""
    return entry["cc_half"] is not None and entry["cc_half"] <= SAME_MODE


def describe_motion(summary: dict[str, Any], entry: dict[str, Any]) -> str:
    """The same in a few sentences."""
    if _is_noise(entry):
        return f"This mode is mostly noise, since those of the two halves correlate by only {entry['cc_half']:.2f}."
    if entry["stretch_percent"] is None:
        what = f"The particle moves. Its speckles vary by {entry['size']:.0%} of their contrast"
    else:
        what = (
            f"The particle stretches along an axis, with a standard deviation of {abs(entry['stretch_percent']):.1f}%"
        )
    if sum(each["class"] == entry["class"] for each in summary["motions"]) > 1:
        what += f". This mode holds {entry['variance_share']:.0%} of the variance of all modes"
    if entry["cc_half"] is None:
        return f"{what}. There were no halves to check that."
    return f"{what}. The motions of the two halves correlate by {entry['cc_half']:.2f}."


def _of_motions(summary: dict[str, Any]) -> list[dict[str, Any]]:
    """A part for each motion, which is as sure as its class unless it is noise."""
    classes = summary.get("classes") or [summary]
    return [
        {
            "verdict": "unresolved" if _is_noise(entry) else classes[entry["class"]]["verdict"],
            "headline": describe_motion(summary, entry),
            "warnings": [],
            "name": name_motion(summary, entry),
        }
        for entry in summary.get("motions", ())
    ]


def sum_up(summary: dict[str, Any]) -> dict[str, Any]:
    """The `verdict`, `headline` and `warnings` of the run, and those of its `parts`: each class, density and motion.

    The verdict of a mixture is that of its worst class, or doubtful if only a density falls short. Its own warnings are
    those that are of no one class.
    """
    if "verdict" not in summary:
        return _told(summary["density"]) | {"parts": []}
    classes, parts = summary.get("classes", ()), []
    if len(classes) < 2:
        of_density = [_told(density) | {"name": "Density"}] if (density := summary.get("density")) else []
        return _told(summary) | {"parts": [*_of_motions(summary), *of_density]}
    shared = [text for text in summary["warnings"] if all(text in each["warnings"] for each in classes)]
    for number, each in enumerate(classes):
        name, own = f"Class {number}", [text for text in each["warnings"] if text not in shared]
        parts.append(_told(each) | {"name": f"{name}, {each['share']:.0%} of the patterns", "warnings": own})
        if density := density_of(summary, number):
            parts.append(_told(density) | {"name": f"Density of class {number}"})
    verdicts = [each["verdict"] for each in classes]
    counts = [
        f"{count} {'is' if count == 1 else 'are'} {name}" for name in _BEST_FIRST if (count := verdicts.count(name))
    ]
    told = f"{', '.join(counts[:-1])} and {counts[-1]}" if len(counts) > 1 else f"each is {verdicts[0]}"
    headline, verdict = (
        f"The patterns fall into {len(classes)} classes, of which {told}.",
        max(verdicts, key=_BEST_FIRST.index),
    )
    if verdict == "resolved" and any(part["verdict"] != "resolved" for part in parts):
        headline, verdict = f"{headline} Not every density is.", "doubtful"
    return {
        "verdict": verdict,
        "headline": headline,
        "warnings": [text for text in summary["warnings"] if text in shared or text not in classes[0]["warnings"]],
        "parts": [*parts, *_of_motions(summary)],
    }
