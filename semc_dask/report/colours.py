"""Values as colours. An image is a byte to a pixel: 0 for no value, and 1 to 255 along a scale."""

import base64
import io

import numpy as np
from PIL import Image

from semc_dask.report.axis import Axis

_NO_VALUE = "d9d9d9"


def _palette(stops: str) -> np.ndarray:
    blank, *colours = np.frombuffer(bytes.fromhex(_NO_VALUE + stops), np.uint8).reshape(-1, 3)
    at = np.linspace(0, 1, len(colours))
    ramp = np.stack([np.interp(np.linspace(0, 1, 255), at, channel) for channel in np.transpose(colours)], axis=1)
    return np.vstack([blank, np.rint(ramp)]).astype(np.uint8)


BRIGHTNESS = _palette("000004 1c1044 4f127b 812581 b5367a e55064 fb8761 fec287 fcfdbf")
"""(level, 3): from dark to bright."""
DEVIATION = _palette("123a6b 3f83bd a9cde4 faf8f4 f2b08c cb5340 701020")
"""(level, 3): blue below the middle and red above it."""


def levels(values: np.ndarray, scale: Axis) -> np.ndarray:
    """The bytes of values, of any shape. NaN is no value."""
    return np.fmax(1.5 + 254 * scale.share(values), 0).astype(np.uint8)


def picture(plane: np.ndarray, palette: np.ndarray) -> Image.Image:
    """Levels (x, y), with x to the right and y upwards."""
    image = Image.fromarray(np.ascontiguousarray(plane.T[::-1]))
    image.putpalette(palette.tobytes())
    return image


def data_address(image: Image.Image) -> str:
    """A PNG that a page can hold in itself."""
    buffer = io.BytesIO()
    image.save(buffer, "png", compress_level=1)
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
