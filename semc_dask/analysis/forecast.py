"""What a run will make of an experiment that has not been done yet. docs/method/forecast.md has the reasoning.

Radii are in fringes: q times the particle's diameter. Nothing here knows of pixels, only of solid angles.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from semc_dask.constants.planning import (
    FEWEST_PATTERNS,
    LEARNT_SYMMETRY,
    MOST_PATTERNS,
    SHELLS_PER_FRINGE,
    VIEW_NOISE,
)
from semc_dask.constants.verdict import CC_HALF_THRESHOLD, DOUBTED_MODES, PLACED_NATS, SPECKLE_NATS
from semc_dask.sphere import harmonics
from semc_dask.sphere.directions import spiral, unit_vectors
from semc_dask.sphere.rotations import from_quaternions

IntensityAt = Callable[[np.ndarray], np.ndarray]
"""Takes points (point, 3) in fringes to the photons (point,) in a steradian."""

_PROFILE_STEPS_PER_FRINGE, _PROFILE_POINTS = 12, 1000
_SPHERE_POINTS = 256
_EVEN_TURNS, _SMALL_TURNS, _LEAST_TURN_RAD = 2400, 600, 1e-3
_BANDLIMIT_STEP = 32
_FLUENCE_LEVELS = 5
_ITERATIONS, _SETTLED, _BISECTIONS = 12, 3e-3, 11


def _sample_turns() -> tuple[np.ndarray, np.ndarray]:
    """Rotations (turn, 3, 3) and their shares (turn,) of all rotations. Small ones are sampled far more densely."""
    rng, span = np.random.default_rng(0), np.log(np.pi / _LEAST_TURN_RAD)
    small_rad = _LEAST_TURN_RAD * np.exp(span * (np.arange(_SMALL_TURNS) + 0.5) / _SMALL_TURNS)
    axes = rng.normal(size=(_SMALL_TURNS, 3))
    axes *= (np.sin(small_rad / 2) / np.linalg.norm(axes, axis=1))[:, None]
    quaternions = np.vstack([np.column_stack([np.cos(small_rad / 2), axes]), rng.normal(size=(_EVEN_TURNS, 4))])
    angle_rad = 2 * np.arctan2(np.linalg.norm(quaternions[:, 1:], axis=1), abs(quaternions[:, 0]))
    even = (1 - np.cos(angle_rad)) / np.pi
    shares = even / (_EVEN_TURNS * even + _SMALL_TURNS / (span * angle_rad))
    return from_quaternions(quaternions), shares / shares.sum()


def _points(count: int) -> np.ndarray:
    azimuth, polar = spiral(count)
    return unit_vectors(polar, azimuth)


def _weigh_errors(exponents: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The probabilities (level, turn) that go as exp(-exponents), and the nats (level,) that their peak gains."""
    least = exponents.min(1)
    weights = shares * np.exp(np.maximum(least[:, None] - exponents, -200))
    totals = weights.sum(1)
    return weights / totals[:, None], np.maximum(exponents @ shares - least + np.log(totals), 0)


def radial_profile(intensity: IntensityAt, reach_fringes: float) -> tuple[np.ndarray, np.ndarray]:
    """Radii (step,), and the mean intensity (step,) on their spheres."""
    radii = np.linspace(0, reach_fringes, int(_PROFILE_STEPS_PER_FRINGE * reach_fringes) + 2)
    points = _points(_PROFILE_POINTS)
    return radii, np.array([intensity(radius * points).mean() for radius in radii])


@dataclass(frozen=True, eq=False)
class Speckles:
    """All that a forecast needs to know of a particle and its background, on evenly spaced shells."""

    radius_fringes: np.ndarray
    """(shell,)."""
    signal: np.ndarray
    background: np.ndarray
    """(shell,): the mean photons in a steradian."""
    power: np.ndarray
    """(shell, degree): the angular power of the intensity over its mean, for the degrees 2, 4 and so on."""
    turn_shares: np.ndarray
    """(turn,): how much of all rotations each of a sample stands for."""
    distance: np.ndarray
    """(turn, shell): the mean of (sqrt(a) - sqrt(b))^2, for the photons a and b in a steradian before and after."""
    correlation: np.ndarray
    """(turn, shell): of the intensity with its turned copy."""

    @classmethod
    def of(
        cls, intensity: IntensityAt, background: Callable[[np.ndarray], np.ndarray], reach_fringes: float
    ) -> "Speckles":
        """From an intensity, and a function that takes radii to the background's photons in a steradian."""
        n_shells = max(int(np.ceil(SHELLS_PER_FRINGE * reach_fringes)), 2)
        radii = np.arange(1, n_shells + 1) * reach_fringes / n_shells
        (turns, shares), points, floor = _sample_turns(), _points(_SPHERE_POINTS), background(radii)
        turned = (points @ turns).reshape(-1, 3)
        bandlimits = _BANDLIMIT_STEP * ((2 * np.pi * radii + 6) // _BANDLIMIT_STEP + 1).astype(int) + 1
        signal, power = np.zeros(n_shells), np.zeros((n_shells, bandlimits[-1] // 2))
        distance, correlation = np.zeros((2, len(turns), n_shells))
        for shell, radius in enumerate(radii):
            mesh = harmonics.quadrature(int(bandlimits[shell]))
            values = intensity(radius * np.ascontiguousarray(mesh.directions().reshape(3, -1).T)).reshape(mesh.shape)
            signal[shell] = mean = max(float((values * mesh.areas).sum(dtype=float)) / (4 * np.pi), 1e-30)
            own = harmonics.angular_power(mesh.analyse(values[None] / mean))[0, 1:]
            power[shell, : len(own)] = own
            before, after = intensity(radius * points) / mean, intensity(radius * turned).reshape(len(turns), -1) / mean
            # In single precision, the roots of a strong background would lose the signal.
            roots = (np.sqrt(each.astype(float) + floor[shell] / mean) for each in (before, after))
            distance[:, shell] = mean * np.mean(np.subtract(*roots) ** 2, axis=1)
            before, after = before - before.mean(), after - after.mean(1, keepdims=True)
            correlation[:, shell] = after @ before / np.sqrt((after**2).sum(1) * (before @ before) + 1e-20)
        return cls(radii, signal, floor, power, shares, distance, correlation)


@dataclass(frozen=True, eq=False)
class Forecast:
    """A particle in front of a detector."""

    speckles: Speckles
    annulus_fringes: np.ndarray
    """(annulus,): the radii of thin annuli of the detector."""
    good_sr: np.ndarray
    used_sr: np.ndarray
    """(annulus,): the solid angle times the polarisation factor, of the pixels that orient and of all that merge."""
    n_imposed: int = 1
    n_copies: int = 1
    """The orders of the point group that the run imposes, and of the particle's own."""
    fluence_spread: float = 0.0
    """The standard deviation of the logarithm of the fluence."""

    def _window(self, radii: np.ndarray, half_width_fringes: float) -> np.ndarray:
        """Triangles (shell, radius) about each shell."""
        return np.maximum(1 - abs(self.speckles.radius_fringes[:, None] - radii) / half_width_fringes, 0)

    def _on_shells(self, values: np.ndarray) -> np.ndarray:
        """Share out values (annulus,) among the shells."""
        return self._window(self.annulus_fringes, self.speckles.radius_fringes[0]) @ values

    @cached_property
    def _fluences(self) -> np.ndarray:
        """Equally likely levels (level,) with a mean of 1."""
        from scipy.special import ndtri

        if not self.fluence_spread:
            return np.ones(1)
        levels = np.exp(self.fluence_spread * ndtri((np.arange(_FLUENCE_LEVELS) + 0.5) / _FLUENCE_LEVELS))
        return levels / levels.mean()

    @cached_property
    def _photons(self) -> np.ndarray:
        """(level, shell): a pattern's signal on each shell, counted as so many photons with no background."""
        signal = self._fluences[:, None] * self.speckles.signal
        return self._on_shells(self.used_sr) * signal**2 / (signal + self.speckles.background)

    @cached_property
    def _distances(self) -> np.ndarray:
        """(level, shell): what multiplies `Speckles.distance`, which holds for the mean fluence, in one pattern."""
        signal, background, fluence = self.speckles.signal, self.speckles.background, self._fluences[:, None]
        return self._on_shells(self.good_sr) * fluence**2 * (signal + background) / (fluence * signal + background)

    def _orient(self, known: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Orient patterns by a model that holds a share (shell,) of the particle's features.

        Return the share (level, shell) of the features that survives the errors in orientation, and the nats (level,)
        by which the model explains a pattern better than a featureless one.
        """
        shares, distances = self.speckles.turn_shares, (self._distances * known) @ self.speckles.distance.T
        # The squared Hellinger distance is the right exponent for bright patterns, and half of it for the faintest.
        factor = 1 + 1 / (1 + _weigh_errors(distances, shares)[1])
        errors, nats = _weigh_errors(factor[:, None] * distances, shares)
        return np.clip(errors @ self.speckles.correlation, 0, 1), nats / factor

    @cached_property
    def log_likelihood_nats(self) -> float:
        """What the true intensity gains on a median pattern, as a run's `log_likelihood` counts it."""
        return float(np.median(self._orient(1.0)[1]))

    @cached_property
    def _near(self) -> np.ndarray:
        """(shell, shell): the filter pools the photons of about a fringe."""
        return self._window(self.speckles.radius_fringes, 1)

    def cc_half(self, n_patterns: float) -> np.ndarray:
        """CC1/2 (shell,) as a run reads it, averaged over a fringe."""
        power, radii = self.speckles.power, self.speckles.radius_fringes
        learnt = max(self.n_copies / self.n_imposed, 1) ** LEARNT_SYMMETRY
        n_modes = np.maximum((4 * np.arange(power.shape[1]) + 5) / (self.n_imposed * learnt), 1)
        total, known = power.sum(1) + 1e-30, np.ones(len(radii))
        # However bright it is, a pattern shows only the pi r speckles that its ring crosses. A symmetry that has
        # still to be learnt is no help with that.
        by_views = learnt * VIEW_NOISE * total / (4 * np.pi) / (np.pi * radii)
        for _ in range(_ITERATIONS):
            # A model that lacks some features holds noise in their place, which misleads as much again.
            kept, nats = self._orient(known**2)
            photons = (kept * self._photons) @ self._near + 1e-30
            noise = 4 * np.pi / (n_patterns / 2 * np.mean(1 / (1 / photons + by_views[None]), axis=0))
            gain = power / (power + n_modes * noise[:, None])
            before, known = known, (power * gain).sum(1) / total
            if abs(known - before).max() < _SETTLED:
                break
        # The allowances of analysis/halves.py, for chance and for the detail that faint patterns lose in both halves.
        mode_noise = 4 * np.pi / (n_patterns / 2 * (self._photons.mean(0) @ self._near) / 2 + 1e-30)
        n_lost = (2 * np.pi * radii + 6) ** 2 / 2 * np.exp(-np.median(nats) / PLACED_NATS)
        cc_half = (power * gain**2).sum(1) / (known * total + mode_noise * (DOUBTED_MODES + n_lost))
        window = self._window(radii, 0.5)
        return window @ cc_half / window.sum(1)

    def resolved_fringes(self, n_patterns: float) -> float:
        """Where CC1/2 sinks below its threshold after its peak; 0 if it never reaches it."""
        if self.log_likelihood_nats < SPECKLE_NATS:
            return 0.0  # A run would say that the patterns show no particle.
        radii, excess = self.speckles.radius_fringes, self.cc_half(n_patterns) - CC_HALF_THRESHOLD
        if excess[peak := excess.argmax()] < 0:
            return 0.0
        if not len(below := peak + np.flatnonzero(excess[peak:] < 0)):
            return float(radii[-1])
        return float(np.interp(0, excess[[below[0], below[0] - 1]], radii[[below[0], below[0] - 1]]))

    def patterns_for(self, radius_fringes: float) -> float | None:
        """How many patterns resolve the intensity out to a radius; None if no number that can be had will."""
        low, high = FEWEST_PATTERNS, MOST_PATTERNS
        if self.resolved_fringes(high) < radius_fringes:
            return None
        if self.resolved_fringes(low) >= radius_fringes:
            return low
        for _ in range(_BISECTIONS):
            middle = (low * high) ** 0.5
            low, high = (middle, high) if self.resolved_fringes(middle) < radius_fringes else (low, middle)
        return high
