"""The learnt beam centre, as a correction to the geometry that the user gave."""

from typing import Any

import numpy as np

from semc_dask.analysis.effects import pixel_voxels
from semc_dask.analysis.geometry_check import place_in_frame
from semc_dask.data.detector import Detector
from semc_dask.data.geometry_form import CONFIG, DETECTOR_FILE, FLAG, GEOM
from semc_dask.model.effects import CENTRE, Effects
from semc_dask.store.reading import Store

_LEAST_PIXELS = 0.1
_REMEDIES = {
    CONFIG: "set 'center = {}' under [make_detector] in the config",
    DETECTOR_FILE: "make the detector file again with 'center = {}' (slow axis, fast axis)",
    FLAG: "give --center-pixels {}",
}


def _correction(form: str, given: Detector, offset_voxels: np.ndarray, pixel: float) -> dict[str, Any] | None:
    """The offset and the side of a `pixel` are in the voxels of the detector as it was `given`."""
    x, y = offset_voxels / pixel
    if np.hypot(x, y) < _LEAST_PIXELS:
        return None
    place = place_in_frame(given, offset_voxels) if form in _REMEDIES else None
    if place:
        remedy = _REMEDIES[form].format("{:.2f} {:.2f}".format(*place))
    elif form == GEOM:
        remedy = f"add {-x:+.2f} to every corner_x and {-y:+.2f} to every corner_y in the CrystFEL geometry"
    else:
        remedy = f"move all pixels by {-x:+.2f} in x and {-y:+.2f} in y"
    return {
        "center_pixels": place and list(place),
        "advice": f"The beam is {x:+.2f} pixels in x and {y:+.2f} in y from where the geometry has it, which this "
        f"volume allows for. To correct the geometry, {remedy}.",
    }


def in_pixels(store: Store, learnt: Effects) -> tuple[float, dict[str, Any] | None]:
    """The side of a pixel in the volume's voxels, and summary.json's `beam_centre`: None if the geometry is right."""
    if CENTRE not in learnt.present:
        return 1.0, None
    given, factor = store.given_detector, store.header.voxel_factor
    pixel, offset_voxels = pixel_voxels(given), factor * np.array(learnt.centre_voxels)
    return pixel / factor, _correction(store.header.geometry_form, given, offset_voxels, pixel)
