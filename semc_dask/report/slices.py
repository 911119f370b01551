"""A picture of the three central slices of a volume. It is drawn with Pillow, since matplotlib is slow to load."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from semc_dask.report import colours
from semc_dask.report.axis import Axis, Units, number

PLANES = (("qx", "qy", "qz"), ("qx", "qz", "qy"), ("qy", "qz", "qx"))
"""For each slice: the axis to the right, the one upwards, and the one that it cuts."""
_SIDE, _LEFT, _TOP, _BELOW, _BAR = 340, 84, 16, 56, 16
_INK = (34, 34, 34)


def central_slices(volume: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, Axis]:
    """The PLANES (3, right, up) of cubes (qx, qy, qz), with NaN where unmeasured, and a colour scale for them."""
    middle = len(volume) // 2
    cuts = np.s_[:, :, middle], np.s_[:, middle], np.s_[middle]
    planes = np.stack([np.where(weights[cut] > 0, volume[cut], np.nan) for cut in cuts])
    return planes, Axis.logarithmic(planes, "photons per pixel", dim_share=0.02)


class _Sheet:
    def __init__(self, width: int, height: int) -> None:
        self.image = Image.new("RGB", (width, height), "white")
        self._draw, self._font = ImageDraw.Draw(self.image), ImageFont.load_default(15)

    def _label(self, text: str, x: int, y: int, upright: bool) -> None:
        # Pillow's own font has no Å, so an A gets its ring here.
        plain = text.replace("Å", "A")
        stamp = Image.new("L", (int(self._font.getlength(plain)) + 2, 22))
        draw = ImageDraw.Draw(stamp)
        draw.text((0, 16), plain, 255, self._font, anchor="ls")
        if "Å" in text:
            middle = round(self._font.getlength(plain[: text.index("Å")]) + self._font.getlength("A") / 2 - 0.5)
            draw.ellipse((middle - 2, 1, middle + 2, 5), outline=255)
        stamp = stamp.transpose(Image.Transpose.ROTATE_90) if upright else stamp
        self.image.paste(_INK, (x - stamp.width // 2, y - stamp.height // 2), stamp)

    def framed(self, picture: Image.Image, left: int, width: int) -> None:
        self.image.paste(picture.resize((width, _SIDE), Image.Resampling.NEAREST), (left, _TOP))
        self._draw.rectangle((left - 1, _TOP - 1, left + width, _TOP + _SIDE), outline=_INK)

    def level_axis(self, axis: Axis, left: int) -> None:
        y = _TOP + _SIDE
        for tick in axis.ticks():
            x = left + int(_SIDE * axis.share(tick))
            self._draw.line((x, y, x, y + 4), _INK)
            self._draw.text((x, y + 9), number(tick), _INK, self._font, anchor="mt")
        self._label(axis.label, left + _SIDE // 2, y + 38, upright=False)

    def upright_axis(self, axis: Axis, x: int, outwards: int) -> None:
        for tick in axis.ticks():
            y = _TOP + int(_SIDE * (1 - axis.share(tick)))
            self._draw.line((x, y, x + 4 * outwards, y), _INK)
            self._draw.text((x + 8 * outwards, y), number(tick), _INK, self._font, "lm" if outwards > 0 else "rm")
        self._label(axis.label, x + 64 * outwards, _TOP + _SIDE // 2, upright=True)


def draw_slices(path: Path, volume: np.ndarray, weights: np.ndarray, voxel_per_angstrom: float | None) -> None:
    """Write a PNG of cubes (qx, qy, qz), on a logarithmic scale, with unmeasured voxels in grey."""
    (planes, scale), units = central_slices(volume, weights), Units(voxel_per_angstrom)
    bar = 3 * (_LEFT + _SIDE) + 24
    sheet = _Sheet(bar + _BAR + _LEFT, _TOP + _SIDE + _BELOW)
    for index, (plane, (right, up, _)) in enumerate(zip(planes, PLANES, strict=True)):
        left = _LEFT + index * (_LEFT + _SIDE)
        sheet.framed(colours.picture(colours.levels(plane, scale), colours.BRIGHTNESS), left, _SIDE)
        sheet.level_axis(units.across(right, len(volume) / 2), left)
        sheet.upright_axis(units.across(up, len(volume) / 2), left - 1, -1)
    sheet.framed(colours.picture(np.arange(1, 256, dtype=np.uint8)[None], colours.BRIGHTNESS), bar, _BAR)
    sheet.upright_axis(scale, bar + _BAR, 1)
    sheet.image.save(path, "png", compress_level=1)
