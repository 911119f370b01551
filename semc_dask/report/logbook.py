"""The facts of a run that belong in a logbook, in words."""

from typing import Any

from semc_dask.formats.options import EV_ANGSTROM

UNKNOWN = "not recorded"


def _background(summary: dict[str, Any]) -> str:
    if not (photons := summary.get("photons_per_pattern")):
        share = (summary.get("effects") or {}).get("background_share")
        return f"learnt, with {share:.0%} of the photons" if share else UNKNOWN
    if not (count := photons["background"]):
        return "none was given or found"
    origin = "learnt from the patterns" if summary["effects"]["background_share"] else "as given"
    return f"{count:,.1f} photons in the mean pattern ({count / (count + photons['particle']):.0%} of all), {origin}"


def _selection(summary: dict[str, Any]) -> str:
    counts, found = summary["patterns"], []
    if text := (summary.get("recording") or {}).get("selection"):
        found.append(text)
    if kept := summary.get("kept"):
        found.append(f"the 2D classes {', '.join(map(str, kept['classes']))} of {kept['folder']}")
    if selected := summary.get("selected"):
        found.append(f"those of {selected['run']} with {selected['expression']}")
    if selected := summary.get("selected"):
        found.append(f"those of {selected['run']} with {selected['expression']}")
    taken = counts["total"] - counts["left_out"]
    count = f"{taken:,} of {counts['total']:,} patterns" if counts["left_out"] else f"all {taken:,} patterns"
    return f"{count}: {'; '.join(found)}" if found else count


def describe_run(summary: dict[str, Any]) -> dict[str, str]:
    """By the name of each fact."""
    recording, photons = summary.get("recording") or {}, summary.get("photons_per_pattern")
    energy, distance, pixel = (recording.get(key) for key in ("photon_energy_ev", "distance_mm", "pixel_size_mm"))
    facts = {
        "Photon energy": f"{energy:,.0f} eV, or {EV_ANGSTROM / energy:.4g} Å" if energy else UNKNOWN,
        "Distance": f"{distance:.5g} mm" if distance else UNKNOWN,
        "Pixel": f"{1000 * pixel:.5g} µm" if pixel else UNKNOWN,
        "Photons": f"{photons['particle']:,.1f} from the particle in the mean pattern" if photons else UNKNOWN,
        "Background": _background(summary),
        "Selection": _selection(summary),
    }
    if fluence := (summary.get("absolute") or {}).get("mean_fluence_per_um2"):
        facts["Mean fluence"] = f"{fluence:.2g} photons/µm²"
    if quadrants := summary.get("quadrants"):
        facts["Quadrants"] = quadrants["advice"]
    return facts
