"""motion.h5: a particle's intensity at steps along one mode of its motion. See docs/reference/output.md."""

from dataclasses import dataclass

import numpy as np

from semc_dask.model.intensity import Intensity


@dataclass(frozen=True, eq=False)
class MotionSeries:
    """One class's intensity at steps along one mode."""

    class_number: int
    mode: int
    """From 0."""
    coordinates: np.ndarray
    """(step,), rising, in standard deviations. The middle step is at the median pattern."""
    steps: tuple[Intensity, ...]
    """In the frame of the class's volume."""
    halves: tuple[tuple[Intensity, ...], ...]
    """For each step two, or none."""
    volumes: np.ndarray
    """(step, qx, qy, qz), float32, on the grid of the class's volume and 0 where unmeasured."""
    radius_voxels: np.ndarray
    """(radius,), at which the halves were compared; empty without halves."""
    cc_half: np.ndarray
    """(step, radius); empty without halves."""


def motion_name(class_number: int, mode: int) -> str:
    """The name of the file of one class's mode, such as motion.h5 or motion_class1_mode2.h5."""
    return "motion" + (f"_class{class_number}" if class_number else "") + (f"_mode{mode}" if mode else "") + ".h5"
