"""The intensity of a uniform ball."""

import numpy as np


def ball_intensity(phase_rad: np.ndarray) -> np.ndarray:
    """|F|^2 over its value at q = 0. The phase is 2 pi q times the radius; under 1e-3, rounding spoils the result."""
    return (3 * (np.sin(phase_rad) - phase_rad * np.cos(phase_rad)) / phase_rad**3) ** 2
