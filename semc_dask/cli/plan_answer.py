"""A forecast as `semc plan` prints it."""

import math
from dataclasses import asdict
from typing import Any

from semc_dask.analysis.outlook import duration
from semc_dask.analysis.planning import ShellPlan
from semc_dask.analysis.proposal import Answer, Distance
from semc_dask.constants.phasing import LARGEST_HOLE_FRINGES
from semc_dask.constants.planning import AS_GOOD
from semc_dask.constants.verdict import PLACED_NATS
from semc_dask.simulate.setup import Setup
from semc_dask.sphere import groups

_MANY_PATTERNS = 1_000_000
_ORIENTATION = {
    "yes": "Yes",
    "barely": "Barely, so a run may fail or end doubtful",
    "no": "No",
}


def _photons(count: float) -> str:
    return f"{count:,.0f}" if count >= 10 else f"{count:.2g}"


def _cost(distance: Distance, setup: Setup) -> str:
    if not distance.patterns:
        return "more patterns than any beamtime gives"
    rate = setup.hits_per_second
    return f"about {distance.patterns:,} patterns" + (f", or {duration(distance.patterns / rate)}" if rate else "")


def _place(distance: Distance) -> str:
    return f"{distance.distance_mm:,.0f} mm" if distance.distance_mm else f"{distance.factor:.2g} times the file's"


def _flaw(distance: Distance) -> str:
    """Why the intensity would be hard to phase."""
    if distance.missing_centre_fringes > LARGEST_HOLE_FRINGES:
        return f"the missing centre is {distance.missing_centre_fringes:.1f} fringes in radius"
    return f"a fringe spans only {distance.fringe_pixels:.1f} pixels"


def as_text(answer: Answer, setup: Setup) -> str:
    """A few lines."""
    given, best, background = answer.given, answer.best, answer.background_photons
    lines = {
        "Photons": f"{_photons(answer.photons_per_pattern)} a pattern from the particle, and "
        + (f"{_photons(background)} of background" if background else "no background"),
        "Orientable": f"{_ORIENTATION[answer.can_be_oriented]}. A pattern gains {answer.log_likelihood_nats:,.1f} "
        f"nats from the speckles, and {PLACED_NATS:g} are enough",
        "Needs": f"{_cost(given, setup)}, to reach {answer.resolution_angstrom:.1f} Å"
        + " (good to a factor of three)" * bool(given.patterns),
        "Distance": f"best at {_place(best)}, with {_cost(best, setup)}",
    }
    if (given.patterns or math.inf) > _MANY_PATTERNS and (radius := answer.forecast.resolved_fringes(_MANY_PATTERNS)):
        lines["Needs"] += f". {_MANY_PATTERNS:,} would reach {answer.diameter_angstrom / radius:.1f} Å"
    if not best.patterns:
        lines["Distance"] = "no other does better"
    elif math.isclose(best.factor, 1, rel_tol=0.01):
        lines["Distance"] = f"best at {_place(given)}, as given" if given.distance_mm else "best as the file has it"
    elif given.can_be_phased and given.patterns and given.patterns <= AS_GOOD * (best.patterns or 0):
        lines["Distance"] += ". The given distance does as well"
    if answer.symmetry != groups.NONE or setup.symmetry:
        imposed = f"{setup.symmetry} is imposed" if setup.symmetry else "a run learns most of that unasked"
        lines["Symmetry"] = f"the structure has {answer.symmetry}, and {imposed}"
    if not best.can_be_phased:
        lines["Phasing"] = f"hard at any distance that reaches this resolution. Even at the farthest, {_flaw(best)}"
    elif not given.can_be_phased:
        lines["Phasing"] = f"hard at the given distance, where {_flaw(given)}"
    return "\n".join(f"{name + ':':14}{text[0].upper()}{text[1:]}." for name, text in lines.items())


def _distance_keys(distance: Distance, setup: Setup) -> dict[str, Any]:
    hours = distance.patterns / setup.hits_per_second / 3600 if distance.patterns and setup.hits_per_second else None
    return asdict(distance) | {"hours": hours, "can_be_phased": distance.can_be_phased}


def as_keys(answer: Answer, shells: list[ShellPlan], setup: Setup) -> dict[str, Any]:
    """The same for a script."""
    names = "resolution_angstrom", "edge_resolution_angstrom", "diameter_angstrom", "symmetry", "photons_per_pattern"
    given = _distance_keys(answer.given, setup)
    return {
        **{name: given[name] for name in ("patterns", "hours")},
        **{name: getattr(answer, name) for name in (*names, "background_photons", "log_likelihood_nats")},
        "can_be_oriented": answer.can_be_oriented,
        "given_distance": given,
        "best_distance": _distance_keys(answer.best, setup),
        "distances": [_distance_keys(each, setup) for each in answer.distances],
        "shells": [asdict(shell) | {"patterns": answer.patterns_for(shell.q_per_angstrom)} for shell in shells],
    }
