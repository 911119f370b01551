"""The intensity that a stopped run of an earlier release had reached, from which today's run goes on."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from semc_dask.emc.shells.align import AlignedShells
from semc_dask.model.intensity import Intensity
from semc_dask.model.shell_model import ShellModel
from semc_dask.reconstruct.checkpoints import Checkpoints
from semc_dask.reconstruct.halves import checkpoint_name
from semc_dask.sphere import groups, harmonics
from semc_dask.store.reading import Store

FOLLOWED = "state"
"""The name under which the second release saved a run that followed its files."""
_STEPS = ("mates", "learn", "sample", "sharpen", "refine")
"""Those of the releases' runs that saved a model, the latest first."""
_MODELS = ShellModel, Intensity


class Saved(NamedTuple):
    """A model on the thin shells, and the independent shells that it came from."""

    model: ShellModel
    shells: AlignedShells | None


def _parts(value: Any) -> Iterator[Intensity | ShellModel | AlignedShells]:
    """All that a saved value holds, at any depth."""
    if isinstance(value, Intensity | ShellModel | AlignedShells):
        yield value
    elif isinstance(value, tuple):
        for part in value:
            yield from _parts(part)
    elif isinstance(value, dict) or hasattr(value, "__dataclass_fields__"):
        yield from _parts(tuple((value if isinstance(value, dict) else vars(value)).values()))


def read_saved_model(checkpoints: Checkpoints, store: Store) -> Saved | None:
    """What a release had saved of one half, or of the whole. Of a mixture it is class 0."""
    name, followed = checkpoint_name(store), checkpoints.load(FOLLOWED)
    if followed:
        saved = followed["kinds"][0]["halves"][store.half or 0], followed
    else:
        names = (f"{prefix}{name}" for prefix in ("class0-", ""))
        found = ((checkpoints.load(f"{each}-{step}"), each) for each in names for step in _STEPS)
        latest, name = next((pair for pair in found if pair[0]), (None, name))
        saved = latest, latest and checkpoints.load(f"{name}-shells")
    coarse, fine = (next((each for each in _parts(saved[0]) if isinstance(each, kind)), None) for kind in _MODELS)
    shells, geometry = next((each for each in _parts(saved) if isinstance(each, AlignedShells)), None), store.geometry
    if not isinstance(coarse, ShellModel):
        return None
    if isinstance(fine, Intensity):
        on_shells = harmonics.resized(geometry.on_shells(fine.at(geometry.rings.radius_voxels)), coarse.bandlimit)
        coarse = ShellModel(on_shells, geometry.shell_bandlimits, coarse.fluence_shape, coarse.annealing_photons)
    # A symmetry is imposed anew, which measures how well the model had it.
    coarse = replace(coarse, symmetry=groups.NONE)
    return Saved(coarse, shells) if len(coarse.coefficients) == len(geometry.shells) else None
