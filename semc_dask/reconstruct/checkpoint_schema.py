"""The names under which checkpoints hold each kind of state.

A stored name never changes, whatever becomes of the class or field that it stands for. A field that is added
later needs a default, which older checkpoints then get.
"""

from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from semc_dask.analysis.fit import Fit
from semc_dask.data.pattern_table import PatternTable
from semc_dask.emc.align import AlignedShells, Chain, Link
from semc_dask.emc.e_step.shot_fit import ShotModel
from semc_dask.emc.schedule.learning import Learning
from semc_dask.emc.schedule.local_refinement import Estimate, LocalRefinement
from semc_dask.emc.schedule.refinement import Refining
from semc_dask.emc.schedule.shell import ShellFit
from semc_dask.emc.sums import Merged, Residuals, ShotSums
from semc_dask.model.effects import Effects
from semc_dask.model.intensity import Intensity
from semc_dask.model.shell_model import ShellModel
from semc_dask.reconstruct.following.state import Half, Kind, OwnEffects, State


class _Record(NamedTuple):
    kind: type
    fields: dict[str, str]
    """From the stored name to the attribute."""


def _record(kind: type, same: str, **renamed: str) -> _Record:
    """`same` lists the stored names that the attributes still have."""
    return _Record(kind, {name: name for name in same.split()} | renamed)


_SCHEMA = {
    "AlignedShells": _record(
        AlignedShells, "coefficients bandlimits correlations chain", budget_photons="annealing_photons"
    ),
    "Chain": _record(Chain, "range_voxels nats retries links"),
    "Link": _record(Link, "matrix correlation radius_voxels correlations is_ambiguous"),
    "ShellFit": _record(ShellFit, "model rungs n_steps log_likelihood off_grid"),
    "Effects": _record(
        Effects, "size_spread centre_voxels centre_spread_voxels background background_spread directions"
    ),
    "Learning": _record(Learning, "model fits moved n_full_passes misfit_share result"),
    "Fits": _record(
        PatternTable,
        "fluence log_likelihood spread_rad size centre_voxels background_scale excess_variance is_droplet",
        quaternions="quaternion",
        flags="flag",
    ),
    "Intensity": _record(Intensity, "radius_voxels coefficients"),
    "Merged": _record(
        Merged,
        "n_patterns n_photons log_width log_likelihood fluence photons exposure fluence_moments fits",
        votes="misfit_histogram",
    ),
    "Model": _record(
        ShellModel,
        "coefficients shell_bandlimits symmetry",
        budget_photons="annealing_photons",
        steadiness="fluence_shape",
    ),
    "Refining": _record(Refining, "model rungs symmetry", support="self_rotation_cc"),
    "Residuals": _record(Residuals, "priors products amounts on_pixels scatter"),
    "Sharp": _record(Estimate, "intensity merged search effects is_settled", is_outvoted="most_patterns_rejected"),
    "ShotModel": _record(ShotModel, "on_rings search effects search_share droplet_nats", n_tolerated="outlier_cutoff"),
    "ShotSums": _record(ShotSums, "merged residuals"),
    "Sharpening": _record(
        LocalRefinement,
        "on_rings last_fit search n_patterns n_passes misfit_share changes result momentum",
        n_tolerated="outlier_cutoff",
    ),
    "Test": _record(Fit, "excess error lacking effects"),
    "FollowedHalf": _record(Half, "intensity search effects bandlimit sums swept", n_tolerated="outlier_cutoff"),
    "FollowedClass": _record(
        Kind,
        "halves expected fringe_voxels count_moments ring_voxels fit shells traces resembles reference",
        support="self_rotation_cc",
    ),
    "OwnEffects": _record(OwnEffects, "first effects", n_tolerated="outlier_cutoff"),
    "Following": _record(
        State, "kinds labels chances fits own sweep n_tried n_changed is_suspect is_sound unseen traits"
    ),
}
_STORED_NAMES = {record.kind: name for name, record in _SCHEMA.items()}


def packed(value: Any, arrays: dict[str, Any]) -> Any:
    """A state as JSON. Its arrays are added to `arrays`, under the names that the JSON gives them."""
    if isinstance(value, np.ndarray | np.generic):
        arrays[name := f"array{len(arrays)}"] = value
        return {"array": name}
    if isinstance(value, tuple):
        return [packed(part, arrays) for part in value]
    if isinstance(value, frozenset):
        return {"names": sorted(value)}
    if value is None or isinstance(value, int | float | str):
        return value
    name = _STORED_NAMES[type(value)]
    stored_as = {attribute: key for key, attribute in _SCHEMA[name].fields.items()}
    held = (
        value.known
        if isinstance(value, PatternTable)
        else {each.name: getattr(value, each.name) for each in fields(value)}
    )
    # A field that the schema lacks fails here, and is not lost in silence.
    return {"class": name, "fields": {stored_as[attribute]: packed(part, arrays) for attribute, part in held.items()}}


def unpacked(value: Any, arrays: dict[str, Any]) -> Any:
    """The inverse of `packed`."""
    if isinstance(value, list):
        return tuple(unpacked(part, arrays) for part in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]][()]
    if "names" in value:
        return frozenset(value["names"])
    record = _SCHEMA[value["class"]]
    held = {record.fields[key]: unpacked(part, arrays) for key, part in value["fields"].items()}
    return (
        PatternTable(len(next(iter(held.values()), ())), **held) if record.kind is PatternTable else record.kind(**held)
    )
