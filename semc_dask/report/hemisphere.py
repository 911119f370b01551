"""Maps of directions. Opposite ones are alike, so a disc of equal area shows the hemisphere qz >= 0."""

from functools import cache

import numpy as np

from semc_dask.report import colours
from semc_dask.report.axis import Axis
from semc_dask.report.svg import Drawing

_PIXELS = 180


@cache
def angles() -> tuple[np.ndarray, np.ndarray]:
    """The polar angle and the azimuth of each pixel (x, y) of a map. Off the disc, they are those of its rim."""
    x, y = (np.indices((_PIXELS, _PIXELS)) + 0.5) * 2 / _PIXELS - 1
    return np.arccos(np.maximum(1 - x * x - y * y, 0)), np.arctan2(y, x)


def disc(
    values: np.ndarray, scale: Axis, description: str, radius: int, palette: np.ndarray = colours.DEVIATION
) -> Drawing:
    """Values (x, y) at `angles`, with circles of polar angle."""
    middle = radius + 22
    drawing = Drawing(2 * middle, 2 * middle - 18, description)
    picture = colours.picture(colours.levels(values, scale), palette)
    drawing.image(picture, 22, 22, 2 * radius, 2 * radius, class_="round")
    for degrees in (30, 60, 90):
        reach = radius * float(np.sqrt(1 - np.cos(np.radians(degrees))))
        drawing.add("circle", cx=middle, cy=middle, r=reach, class_="axis" if degrees == 90 else "parallel")
        if degrees < 90:
            drawing.text(f"{degrees}°", middle, middle + reach, class_="note")
    drawing.text("qx", middle + radius + 4, middle, "start")
    drawing.text("qy", middle, 11)
    return drawing
