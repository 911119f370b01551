"""How far to trust a volume, in numbers and in plain words. docs/method/trust.md explains each."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from semc_dask.analysis import orientations, overlaps, sufficiency
from semc_dask.analysis.fit import Fit
from semc_dask.analysis.halves import HalfScores, by_direction
from semc_dask.analysis.minima import measure_filling
from semc_dask.analysis.resolution import state_resolution
from semc_dask.constants import loop
from semc_dask.constants.loop import MOST_FULL_PASSES, SURE_SIGMAS
from semc_dask.constants.schedule import UNPLACED_NATS
from semc_dask.constants.verdict import (
    ANISOTROPIC,
    CC_HALF_THRESHOLD,
    CUT_OFF_SHARE,
    FAINT_CONTRAST,
    FAR_TOO_FEW,
    FILLED_MINIMA,
    LEAST_FAINT_NATS,
    MANY_MISFITS,
    MISPLACED_NATS,
    MOST_EXCESS,
    NOISE_EXCESS,
    PLACED_NATS,
    SPECKLE_NATS,
    SUPPORTED_SYMMETRY,
    UNEVEN,
)
from semc_dask.data.pattern_table import USED, PatternTable
from semc_dask.emc import symmetry
from semc_dask.emc.shells.align import Chain
from semc_dask.model.contrast import contrast, top_share
from semc_dask.model.effects import BACKGROUND, CENTRE, DIRECTIONS, SIZE
from semc_dask.model.geometry import Geometry
from semc_dask.model.intensity import Intensity
from semc_dask.sphere import groups, harmonics

_LIMITS = {"edge": "the edge of the detector", "photons": "the number of photons", "bandlimit": "the bandlimit"}
_LACKING = {
    SIZE: "The particles vary in size",
    CENTRE: "The beam centre wanders or is not where the geometry has it",
    BACKGROUND: "The patterns hold a background",
    DIRECTIONS: "The particles have a preferred orientation",
}


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a verdict rests on."""

    geometry: Geometry
    intensity: Intensity
    fits: PatternTable
    """Of every pattern in the files."""
    scores: HalfScores | None
    why_unchecked: str
    """What the user is told if there are no scores."""
    most_bandlimit: int
    symmetry: str
    self_rotation_cc: float | None
    from_start_model: bool
    is_sum_of_halves: bool
    is_refined: bool
    chain: Chain | None
    """Of the thick shells, if there were any."""
    doubts: tuple[str, ...]
    """Those of the import."""
    voxel_per_angstrom: float | None
    fit: Fit | None = None
    turned_off: frozenset[str] = frozenset()
    is_settled: bool = True
    halves: tuple[Intensity, ...] = ()
    """In the frame of the volume."""
    has_preferred_views: bool = False
    start_voxels: float | None = None
    """The radius out to which both halves began with the features of a known particle."""


def _resolution(evidence: Evidence) -> tuple[float | None, str | None]:
    """The radius in voxels out to which the volume holds, and which of _LIMITS ends it there."""
    scores, geometry, intensity = evidence.scores, evidence.geometry, evidence.intensity
    radius = scores and scores.resolved_voxels(geometry.fringe_voxels)
    if not scores or not radius:
        return None, "photons" if scores else None
    if intensity.bandlimit == evidence.most_bandlimit:
        # Halves that were cut off alike agree on what is left.
        radii = scores.radius_voxels[scores.radius_voxels <= radius]
        power = harmonics.angular_power(contrast(intensity.at(radii)))
        cut_off = (top_share(power) > CUT_OFF_SHARE) & (geometry.bandlimits(radii) > intensity.bandlimit)
        cut_off &= power.sum(1) > FAINT_CONTRAST / 10
        if cut_off.sum() > geometry.fringe_voxels / 4:
            radius = float(radii[cut_off][0]) - 1
            return radius if radius - radii[0] >= geometry.fringe_voxels / 4 else None, "bandlimit"
    return radius, "edge" if radius >= geometry.detector.range_voxels()[1] - 1 else "photons"


def _is_within_start(evidence: Evidence, radius_voxels: float | None) -> bool:
    """Whether the halves agree on too little beyond what they were both given."""
    if not (evidence.start_voxels and radius_voxels):
        return False
    geometry = evidence.geometry
    room = geometry.detector.range_voxels()[1] - evidence.start_voxels
    return radius_voxels < evidence.start_voxels + min(geometry.fringe_voxels, room / 2)


def _apparent_symmetry(evidence: Evidence, radius_voxels: float | None) -> str | None:
    if evidence.symmetry != groups.NONE or (evidence.scores and not radius_voxels):
        return None
    radii = evidence.geometry.shells.radius_voxels
    return symmetry.apparent(evidence.intensity.at(radii[radii <= max(radius_voxels or np.inf, radii[0])]))


def _reach(radius_voxels: float, summary: dict[str, Any]) -> str:
    voxel = summary["voxel_per_angstrom"]
    return f"{1 / (radius_voxels * voxel):.1f} Å" if voxel else f"a radius of {radius_voxels:.0f} voxels"


def _directional(evidence: Evidence, summary: dict[str, Any]) -> dict[str, Any] | None:
    """The resolution by direction, where the views are uneven enough for it to differ."""
    if (
        not (evidence.scores and evidence.halves and summary["resolution_voxels"])
        or summary["orientations"]["evenness"] >= UNEVEN
    ):
        return None
    axes, radii = by_direction(evidence.halves[0], evidence.halves[1], evidence.scores, evidence.geometry.fringe_voxels)
    voxel = evidence.voxel_per_angstrom
    return {
        "directions": axes.round(4).tolist(),
        "resolution_voxels": radii.round(2).tolist(),
        "resolution_angstrom": [1 / (radius * voxel) if radius and voxel else None for radius in radii.tolist()],
    }


def _allowed_excess(evidence: Evidence) -> float:
    """What the test of fit may find in a volume that is right, but noisy."""
    noise = 1 - evidence.scores.cc_noise_limit if evidence.scores else 0
    return MOST_EXCESS + NOISE_EXCESS * noise + MISPLACED_NATS / max(evidence.fits.usual_log_likelihood, 0.1)


def _shows_particle(evidence: Evidence, is_resolved: bool) -> bool:
    """False if the volume has no speckles, and the patterns hold none that it lacks."""
    if is_resolved or not (fit := evidence.fit) or not evidence.scores:
        return True
    return evidence.fits.usual_log_likelihood > SPECKLE_NATS or fit.excess > SURE_SIGMAS * fit.error


def _has_many_peaks(evidence: Evidence) -> bool:
    """Whether the usual pattern fits several orientations. Features that would choose among them grow from nothing."""
    return evidence.is_refined and evidence.fits.usual_log_likelihood < loop.PLACED_NATS


def _of_fit(evidence: Evidence, summary: dict[str, Any]) -> list[str]:
    """Mistakes that both halves share, and that their agreement cannot show."""
    fit, found = evidence.fit, []
    for name in sorted(fit.lacking if fit else ()):
        cause = "It could not be learnt from these patterns."
        if name in evidence.turned_off or not evidence.is_refined:
            cause = f"Leave out {f'--without {name}' if evidence.is_refined else '--no-refine'}, and it will be learnt."
        found.append(f"{_LACKING[name]}, which the model lacks and which spoils both halves alike. {cause}")
    if fit and not found and fit.excess > _allowed_excess(evidence) + SURE_SIGMAS * fit.error:
        found.append(
            f"The patterns scatter about the volume by more than their Poisson noise, by {fit.excess:.0%} of the "
            "variance of its features. The particles may differ in shape, or the geometry or the gain may be wrong."
        )
    # Patterns that cannot be placed blur the volume, which fills its minima by itself.
    if evidence.scores and not found and evidence.fits.usual_log_likelihood > UNPLACED_NATS:
        level, radius = measure_filling(evidence.intensity, evidence.scores, evidence.geometry)
        if level > FILLED_MINIMA:
            found.append(
                f"The minima between the speckles are filled to {level:.0%} of the mean at {_reach(radius, summary)}. "
                "A round background that grows with the fluence cannot be told from the particle, and may be in the "
                "volume. Measure it on frames without a hit, and give it with --background."
            )
    is_free = evidence.has_preferred_views or (not evidence.is_refined and evidence.chain and evidence.chain.links)
    if is_free and summary["symmetry"]["apparent"] == symmetry.CYLINDRICAL:
        found.append(
            "The volume is round about an axis, and a pattern cannot tell the tilt of such a particle from its length. "
            + (
                "Only evenly spread views would, and these are not. The volume may be stretched along that axis."
                if evidence.has_preferred_views
                else "Each shell may have settled on another length. Leave out --no-refine."
            )
        )
    elif summary["symmetry"]["apparent"] == symmetry.CYLINDRICAL and not found and _has_many_peaks(evidence):
        found.append(
            "The volume is round about an axis, and the patterns are too faint to show that the particle is. "
            "Both halves may have missed the features that vary about that axis."
        )
    if not evidence.is_settled:
        found.append(
            f"The volume was still changing after {MOST_FULL_PASSES} passes over all patterns, where the passes end. "
            "Compare it with a run with another --seed."
        )
    return found


def are_too_few(summary: dict[str, Any]) -> bool:
    """Whether the number of patterns alone casts doubt on the volume."""
    if not summary.get("shows_particle", True):
        return False
    share = 1 if summary["verdict"] == "unresolved" and summary["limited_by"] == "photons" else FAR_TOO_FEW
    # A detector may reach far beyond the signal, and a volume that fills half of it is none the worse for that.
    is_small = (summary["resolution_voxels"] or 0) < summary["edge_voxels"] / 2
    return is_small and summary["patterns"]["used"] < share * summary["patterns_needed"]


def _warnings(evidence: Evidence, summary: dict[str, Any]) -> list[str]:
    scores, counts, found = evidence.scores, summary["patterns"], []
    if not scores:
        found.append(evidence.why_unchecked)
    elif not summary["shows_particle"]:
        found.append(
            "Nothing was resolved: the patterns show no particle. Round each ring they vary by no more than their "
            "Poisson noise, as a background or a round droplet does. Check the hit finding and the sample."
        )
    elif summary["resolution_voxels"] is None and summary["limited_by"] == "bandlimit":
        found.append("Nothing was resolved: the bandlimit cuts off even the inner shells. Raise --max-bandlimit.")
    elif summary["resolution_voxels"] is None and evidence.start_voxels:
        found.append(
            "Nothing was resolved beyond the start, which gave both halves their features to "
            f"{_reach(evidence.start_voxels, summary)}. This volume may show only the start."
        )
    elif summary["resolution_voxels"] is None:
        found.append(
            "Nothing was resolved: the two halves of the patterns do not agree, so the features of this volume may be "
            "noise. The patterns may be too few or too faint, the particle featureless, or the geometry wrong."
        )
    elif not (evidence.is_refined or evidence.chain):
        found.append(
            "The shells were only aligned, and not refined together. Their chain drifts in much the same way in both "
            "halves, so CC1/2 overstates how well they fit each other."
        )
    elif not evidence.is_sum_of_halves:
        cause = "One may be in a wrong optimum, or the particles may differ" if scores.disagree else "They are noisy"
        origin = "refined on all patterns from the better half" if evidence.is_refined else "made from all patterns"
        found.append(
            f"The halves correlate by only {scores.agreement:.2f} on the bright shells. {cause}. The volume was "
            f"{origin}: compare it with a run with another --seed."
        )
    # Joint passes mend what the shells got wrong, and halves that agree show that they have.
    if (
        evidence.chain
        and summary["verdict"] != "unresolved"
        and not (evidence.is_refined and evidence.is_sum_of_halves)
    ):
        found += overlaps.warnings(evidence.chain, evidence.is_refined)
    if are_too_few(summary):
        found.append(
            f"The patterns are too few for a volume: {counts['used']:,} were used. For a particle of this size and "
            f"brightness, about {summary['patterns_needed']:,} single hits would reach the edge of the detector."
        )
    least_nats = LEAST_FAINT_NATS if evidence.is_refined else PLACED_NATS
    if summary["resolution_voxels"] and summary["orientations"]["median_log_likelihood"] < least_nats:
        found.append(
            "Most patterns are too faint to be oriented, so the volume is smoother than the particle's. Both halves "
            "lose the same detail, which CC1/2 can only estimate."
        )
    if scores and evidence.from_start_model:
        found.append("Both halves began from the start model, so CC1/2 cannot show errors that came from it.")
    # A first model may be too rough to show a true symmetry. Patterns that then fit it have the last word.
    is_unsupported = evidence.self_rotation_cc is not None and evidence.self_rotation_cc < SUPPORTED_SYMMETRY
    if is_unsupported and not (evidence.fit and evidence.fit.excess + evidence.fit.error < _allowed_excess(evidence)):
        found.append(
            f"The data do not support the symmetry {evidence.symmetry}: before it was imposed, the model correlated "
            f"with a turned copy of itself by only {evidence.self_rotation_cc:.2f}. "
            "Run without it to see what they show."
        )
    if (directional := summary["directional"]) is not None:
        if (worst := min(directional["resolution_voxels"])) < ANISOTROPIC * summary["resolution_voxels"]:
            found.append(
                "The orientations are uneven, and the resolution depends on the direction: in the worst one the "
                f"halves agree {f'only to {_reach(worst, summary)}' if worst else 'on nothing'}. Views that no pattern "
                "covers are marked as unmeasured."
            )
    elif summary["verdict"] == "unchecked" and (evenness := summary["orientations"]["evenness"]) < UNEVEN:
        found.append(
            f"The orientations are uneven, as if they covered {evenness:.0%} of the sphere. The particle may have a "
            "preferred orientation, and some directions are then known less well than others."
        )
    if summary["verdict"] != "unresolved":
        found += _of_fit(evidence, summary)
    # Droplets are known for what they are.
    n_outliers = counts["misfit"] - counts["droplet"]
    if n_outliers > MANY_MISFITS * (counts["used"] + n_outliers):
        found.append(
            f"{n_outliers:,} patterns do not fit the volume and were kept out of it. So many suggest more than "
            "one kind of particle."
        )
    return [*found, *evidence.doubts]


def _headline(summary: dict[str, Any]) -> str:
    if summary["verdict"] == "unchecked":
        return "This volume was not checked, so its resolution is unknown."
    if not summary["shows_particle"]:
        return "Nothing was resolved. These patterns show no particle."
    if summary["verdict"] == "unresolved":
        return "Nothing was resolved. Do not trust the features of this volume."
    reach = _reach(summary["resolution_voxels"], summary)
    if summary["verdict"] == "doubtful":
        return (
            f"This volume is doubtful. Its halves suggest {reach}, but the true resolution may be much worse. "
            "Read the warnings before you rely on it."
        )
    if start := summary["start"]:
        given = _reach(start["resolution_voxels"], summary)
        return f"From a start at {given}, two halves agree to {reach}, limited by {_LIMITS[summary['limited_by']]}."
    return f"Two independent halves agree to {reach}, limited by {_LIMITS[summary['limited_by']]}."


def summarise(evidence: Evidence) -> dict[str, Any]:
    """The findings of summary.json."""
    scores, fits, voxel = evidence.scores, evidence.fits, evidence.voxel_per_angstrom
    (radius, limit), edge = _resolution(evidence), evidence.geometry.detector.range_voxels()[1]
    radius, start = None if _is_within_start(evidence, radius) else radius, evidence.start_voxels
    counts = np.bincount(fits.flag, minlength=4).tolist()
    used = np.flatnonzero(fits.flag == USED)
    some = fits.take(orientations.thinned(used) if len(used) else np.arange(1))
    summary: dict[str, Any] = {
        "verdict": "unchecked" if not scores else "resolved" if radius else "unresolved",
        **state_resolution(radius, edge, voxel),
        "limited_by": limit,
        "shows_particle": _shows_particle(evidence, bool(radius)),
        "start": start and {"resolution_angstrom": voxel and 1 / (start * voxel), "resolution_voxels": start},
        "cc_half_threshold": CC_HALF_THRESHOLD,
        "voxel_per_angstrom": voxel,
        "edge_voxels": edge,
        "bandlimit": evidence.intensity.bandlimit,
        "patterns": {
            "total": len(fits),
            **dict(zip(("used", "left_out", "blank", "misfit"), counts, strict=True)),
            "droplet": int(fits.is_droplet.sum()),
        },
        "patterns_needed": sufficiency.patterns_needed(
            evidence.geometry, len(used) * (limit == "photons"), fits.usual_log_likelihood
        ),
        "orientations": {
            "evenness": orientations.evenness(orientations.beam_directions(some.quaternion, evidence.symmetry)),
            "median_spread_degrees": float(np.degrees(np.median(some.spread_rad))),
            "median_log_likelihood": fits.usual_log_likelihood,
        },
        "shells": evidence.chain and overlaps.described(evidence.chain),
        "fit": evidence.fit
        and {"excess": evidence.fit.excess, "error": evidence.fit.error, "lacking": sorted(evidence.fit.lacking)},
        "symmetry": {
            "imposed": None if evidence.symmetry == groups.NONE else evidence.symmetry,
            "support": evidence.self_rotation_cc,
            "apparent": _apparent_symmetry(evidence, radius),
        },
    }
    for name in ("radius_voxels", "cc_half"):
        summary[name] = getattr(scores, name).astype(float).round(5).tolist() if scores else []
    summary["directional"] = _directional(evidence, summary)
    warnings = _warnings(evidence, summary)
    if warnings and summary["verdict"] == "resolved":
        summary["verdict"] = "doubtful"
    advice = f" The patterns are too few: about {summary['patterns_needed']:,} would do." * are_too_few(summary)
    return {"headline": _headline(summary) + advice, "warnings": warnings, **summary}
