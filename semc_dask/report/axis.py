"""The range of an axis or of a colour scale, and its ticks."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


def number(value: float, digits: int = 4) -> str:
    """A tick's text."""
    value = float(f"{value:.{digits}g}") + 0.0
    if value and not 1e-3 <= abs(value) < 1e6:
        return np.format_float_scientific(value, trim="-", exp_digits=1).replace("+", "")
    return f"{value:,g}"


@dataclass(frozen=True)
class Axis:
    """From `low` to `high`, which is greater."""

    low: float
    high: float
    label: str
    log: bool = False
    marks: tuple[float, ...] = ()
    """Ticks, in place of the round numbers."""

    @classmethod
    def around(cls, values: ArrayLike, label: str) -> "Axis":
        """A linear axis from 0, or from the least value if that is negative, with a little room."""
        finite = np.asarray(values, float)[np.isfinite(values)]
        low, high = finite.min(initial=0), finite.max(initial=0)
        room = 0.04 * (high - low) or 1
        return cls(low - room * (low < 0), high + room, label)

    @classmethod
    def logarithmic(cls, values: np.ndarray, label: str, dim_share: float = 0.0, decades: int = 7) -> "Axis":
        """Over the positive values but for the dimmest `dim_share`; at least one decade, and at most `decades`."""
        lit = values[np.isfinite(values) & (values > 0)].astype(float)
        high, low = (lit.max(), np.quantile(lit, dim_share)) if len(lit) else (1.0, 0.1)
        return cls(float(np.clip(low, high / 10**decades, high / 10)), float(high), label, log=True)

    @classmethod
    def ratio(cls, most: float, label: str) -> "Axis":
        """From 1 / `most` to `most`, with 1 in the middle."""
        return cls(1 / most, most, label, True, (1 / most, 1, most))

    def share(self, values: ArrayLike) -> np.ndarray:
        """Where values lie, from 0 at `low` to 1 at `high` and no farther. NaN stays."""
        inside = np.clip(values, self.low, self.high)
        if self.log:
            return np.log(inside / self.low) / float(np.log(self.high / self.low))
        return (inside - self.low) / (self.high - self.low)

    def ticks(self) -> np.ndarray:
        """A few round numbers in the range."""
        if self.marks:
            return np.array(self.marks)
        if self.log:
            powers = np.arange(np.floor(np.log10(self.low)), np.log10(self.high) + 1)
            stride = 1 + len(powers) // 10
            factors = [1, 3] if self.high < 300 * self.low else [1]
            found = np.outer(10 ** powers[powers % stride == 0], factors).ravel()
        else:
            least = (self.high - self.low) / 5.9
            steps = 10 ** np.floor(np.log10(least)) * np.array([1, 2, 5, 10])
            step = steps[steps >= least][0]
            found = step * np.arange(np.floor(self.low / step), self.high / step + 1)
        slack = 1e-9 * (self.low if self.log else self.high - self.low)
        return found[(found >= self.low - slack) & (found <= self.high + slack)]


@dataclass(frozen=True)
class Units:
    """How q is shown: in 1/Å, or in voxels if their size is unknown."""

    voxel_per_angstrom: float | None

    @property
    def per_voxel(self) -> float:
        """The edge of a voxel."""
        return self.voxel_per_angstrom or 1.0

    @property
    def name(self) -> str:
        """The unit."""
        return "1/Å" if self.voxel_per_angstrom else "voxels"

    def across(self, name: str, reach_voxels: float) -> Axis:
        """An axis with q = 0 in its middle."""
        return Axis(-reach_voxels * self.per_voxel, reach_voxels * self.per_voxel, f"{name} ({self.name})")

    def resolution(self, radius_voxels: float | None) -> str:
        """A resolution, with the digits of the headline."""
        if not radius_voxels:
            return "none"
        voxel = self.voxel_per_angstrom
        return f"{1 / (radius_voxels * voxel):.1f} Å" if voxel else f"{radius_voxels:.0f} voxels"

    def shell(self, radius_voxels: float) -> str:
        """A shell's name."""
        if self.voxel_per_angstrom and radius_voxels > 0:
            return f"{number(1 / (radius_voxels * self.per_voxel), 3)}\N{NO-BREAK SPACE}Å"
        return f"|q| = {radius_voxels:.3g} voxels"
