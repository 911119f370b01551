"""The names under which checkpoints hold each kind of state.

A stored name never changes, whatever becomes of the class or field that it stands for. A field that is added
later needs a default, which older checkpoints then get.
"""

from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from semc_dask.analysis.fit import Fit
from semc_dask.data.pattern_table import PatternTable
from semc_dask.emc.loop.held_out import Candidate
from semc_dask.emc.loop.iteration import Iterating
from semc_dask.emc.loop.sums import BackgroundSums, MotionSums, ParticleSums, Sums
from semc_dask.emc.schedule.shell import ShellFit
from semc_dask.emc.shells.align import AlignedShells, Chain, Link
from semc_dask.emc.shells.passes import ShellPasses
from semc_dask.model.components import Beam, Model, Particle
from semc_dask.model.intensity import Intensity
from semc_dask.model.motion import Motion
from semc_dask.model.shell_model import ShellModel
from semc_dask.reconstruct.live_state import Half, State
from semc_dask.reconstruct.mixture import History, Move


class _Record(NamedTuple):
    kind: type
    fields: dict[str, str | None]
    """From the stored name to the attribute, or to None for a field that is no longer read."""


def _record(kind: type, same: str, **renamed: str | None) -> _Record:
    """`same` lists the stored names that the attributes still have."""
    return _Record(kind, {name: name for name in same.split()} | renamed)


_SCHEMA = {
    "AlignedShells": _record(
        AlignedShells, "coefficients bandlimits correlations chain", budget_photons="annealing_photons"
    ),
    "Chain": _record(Chain, "range_voxels nats retries links"),
    "Link": _record(Link, "matrix correlation radius_voxels correlations is_ambiguous"),
    "ShellFit": _record(ShellFit, "model rungs n_steps log_likelihood", off_grid=None),
    "ShellPasses": _record(ShellPasses, "model rungs n_steps log_likelihood state is_on_all most_passes"),
    "Fits": _record(
        PatternTable,
        "fluence log_likelihood spread_rad size centre_voxels background_scale is_droplet "
        "component probability weight log_evidence coordinate",
        quaternions="quaternion",
        flags="flag",
        excess_variance=None,
    ),
    "Intensity": _record(Intensity, "radius_voxels coefficients"),
    "Model": _record(
        ShellModel,
        "coefficients shell_bandlimits symmetry",
        budget_photons="annealing_photons",
        steadiness="fluence_shape",
    ),
    "Particle": _record(
        Particle,
        "intensity share log_fluence fluence_spread size_spread excess_variance directions symmetry search_bandlimit "
        "annealing_photons self_rotation_cc reference is_held motion",
    ),
    "Motion": _record(Motion, "terms offsets"),
    "Beam": _record(Beam, "background centre_voxels setup first_pattern"),
    "Components": _record(Model, "particles beams centre_spread_voxels scale_spread outlier_shares fixed"),
    "ParticleSums": _record(ParticleSums, "photons exposure fluence size search scatter motion"),
    "MotionSums": _record(MotionSums, "residuals coordinates log_sizes exposures"),
    "BackgroundSums": _record(BackgroundSums, "matrix of_signal on_pixels"),
    "Sums": _record(Sums, "fits probabilities particles centre scale background"),
    "Iterating": _record(Iterating, "model tried before last sums count is_settled trace"),
    "Candidate": _record(Candidate, "half model held_out fits trace"),
    "Fit": _record(Fit, "excess error lacking"),
    "Move": _record(Move, "move half gain_nats error_nats seconds outcome"),
    "History": _record(
        History, "shells moves n_retries lacking leader is_independent from_start_model leaves_misfit shifts_voxels"
    ),
    "LiveHalf": _record(Half, "model trace merged swept"),
    "Live": _record(
        State, "halves history in_use probabilities fits sweep n_tried n_changed is_suspect is_sound traits"
    ),
}
_STORED_NAMES = {record.kind: name for name, record in _SCHEMA.items()}
_RETIRED = frozenset(
    [
        "Effects",
        "FollowedClass",
        "FollowedHalf",
        "Following",
        "Learning",
        "Merged",
        "OwnEffects",
        "Refining",
        "Residuals",
        "Sharp",
        "Sharpening",
        "ShotModel",
        "ShotSums",
        "Test",
    ]
)
"""What only earlier releases stored. Each is read as a dictionary of its fields, for released.py."""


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
    stored = {key: unpacked(part, arrays) for key, part in value["fields"].items()}
    if value["class"] in _RETIRED:
        return stored
    record = _SCHEMA[value["class"]]
    held = {attribute: part for key, part in stored.items() if (attribute := record.fields[key])}
    return (
        PatternTable(len(next(iter(held.values()), ())), **held) if record.kind is PatternTable else record.kind(**held)
    )
