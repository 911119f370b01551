"""What a simulation draws for each shot, before any photon."""

from dataclasses import dataclass, field

import numpy as np

from semc_dask.sphere import rotations

SINGLE, DOUBLE, DROPLET, BLANK = range(4)
"""What a shot has hit. The truth file stores these values."""

DROPLET_SIZES = (0.7, 1.4)
"""The least and greatest diameter of a droplet, over that of the first particle."""
_MOST_SIGMAS = 4.0
"""Sizes, strains and centres are cut off here, since the table of intensities has to reach the farthest."""


def stretch(strain: np.ndarray | float) -> np.ndarray:
    """What a strain (...) along z multiplies x, y and z by (..., 3), at constant volume."""
    return np.exp(np.multiply.outer(strain, [-0.5, -0.5, 1]))


@dataclass(frozen=True, eq=False)
class Shots:
    """The true values of some patterns. Those of model/forward.py are named as in `PatternTable`."""

    quaternion: np.ndarray
    fluence: np.ndarray
    size: np.ndarray
    centre_voxels: np.ndarray
    background_scale: np.ndarray
    particle: np.ndarray
    """(pattern,): the class of the particle, if one was hit."""
    junk: np.ndarray
    """(pattern,): SINGLE, DOUBLE, DROPLET or BLANK."""
    second: np.ndarray
    """(pattern, 4): the quaternion for the second particle of a double hit."""
    state: np.ndarray
    """(pattern,): the place along the first particle's motion, from -1 to 1."""
    strain: np.ndarray
    """(pattern,): the logarithm of the stretch along the particle's z."""

    @classmethod
    def alike(cls, quaternions: np.ndarray) -> "Shots":
        """Single hits that differ only in their rotations (pattern, 4)."""
        ones, zeros = np.ones(len(quaternions)), np.zeros(len(quaternions), np.int8)
        return cls(
            quaternions, ones, ones, np.zeros((len(ones), 2)), ones, zeros, zeros, quaternions, 0 * ones, 0 * ones
        )

    def __len__(self) -> int:
        return len(self.fluence)

    def take(self, rows: np.ndarray | slice) -> "Shots":
        """Some of them."""
        return Shots(**{name: values[rows] for name, values in vars(self).items()})


def _even_quaternions(count: int, rng: np.random.Generator) -> np.ndarray:
    quaternions = rng.normal(size=(count, 4))
    return quaternions / np.linalg.norm(quaternions, axis=1, keepdims=True)


def _log_normal(spread: float, normal: np.ndarray) -> np.ndarray:
    """With a mean of 1."""
    return np.exp(spread * normal - spread**2 / 2)


@dataclass(frozen=True)
class Variation:
    """How shots differ, beyond their orientation and fluence. By default they do not."""

    size_spread: float = 0.0
    """The standard deviation of the logarithm of the size."""
    centre_voxels: tuple[float, float] = (0.0, 0.0)
    """The mean offset of the beam along qx and qy."""
    centre_spread_voxels: float = 0.0
    background_spread: float = 0.0
    """The standard deviation of the logarithm of the background's scale."""
    preferred_share: float = 0.0
    """Of the particles, which have their z axis near the beam."""
    preferred_spread_rad: float = 0.0
    """The standard deviation of their tilt about each axis."""
    double_share: float = 0.0
    droplet_share: float = 0.0
    blank_share: float = 0.0
    strain_spread: float = field(default=0.0, repr=False)
    """The standard deviation of the strain. The `repr` is part of a store's identity, and so stays as released."""

    @property
    def most_size(self) -> float:
        """Of a particle."""
        return float(np.exp(_MOST_SIGMAS * self.size_spread))

    @property
    def most_stretch(self) -> float:
        """Along any axis."""
        return float(np.exp(_MOST_SIGMAS * self.strain_spread))

    @property
    def most_shift_voxels(self) -> float:
        """Of the centre."""
        return float(np.hypot(*np.abs(self.centre_voxels) + _MOST_SIGMAS * self.centre_spread_voxels))

    def _preferring(self, quaternions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        chosen = rng.random(len(quaternions)) < self.preferred_share
        euler_rad = rotations.to_euler(rotations.from_quaternions(quaternions))
        euler_rad[:, 1] = rng.rayleigh(self.preferred_spread_rad, len(quaternions))
        return np.where(chosen[:, None], rotations.euler_to_quaternions(euler_rad), quaternions)

    def drawn(
        self, count: int, fluence_spread: float, shares: list[float], rng: np.random.Generator, moves: bool = False
    ) -> Shots:
        """Random shots, of particles with these shares. `moves` says whether the first of them has a motion.

        Each effect has a random stream of its own, so that turning one on changes nothing else about a shot.
        """
        quaternions = _even_quaternions(count, rng)
        fluence = rng.lognormal(-(fluence_spread**2) / 2, fluence_spread, count)
        sizes, centres, scales, views, classes, hits = rng.spawn(6)
        junk_shares = [self.double_share, self.droplet_share, self.blank_share]
        junk = hits.choice(4, count, p=[max(1 - sum(junk_shares), 0), *junk_shares]).astype(np.int8)
        size = _log_normal(self.size_spread, sizes.normal(size=count).clip(-_MOST_SIGMAS, _MOST_SIGMAS))
        wander = self.centre_spread_voxels * centres.normal(size=(count, 2)).clip(-_MOST_SIGMAS, _MOST_SIGMAS)
        particle = classes.choice(len(shares), count, p=shares).astype(np.int8)
        # Children of a child, so that `rng` is left as it would be without them.
        states, strains = sizes.spawn(2)
        on_particle = junk <= DOUBLE
        strain = self.strain_spread * strains.normal(size=count).clip(-_MOST_SIGMAS, _MOST_SIGMAS)
        least, most = np.log(DROPLET_SIZES)
        return Shots(
            quaternion=self._preferring(quaternions, views),
            fluence=np.where(junk == BLANK, 0, fluence),
            size=np.where(junk == DROPLET, np.exp(hits.uniform(least, most, count)), size),
            centre_voxels=wander + self.centre_voxels,
            background_scale=_log_normal(self.background_spread, scales.normal(size=count)),
            particle=particle,
            junk=junk,
            second=self._preferring(_even_quaternions(count, hits), hits),
            state=np.where(moves & on_particle & (particle == 0), states.uniform(-1, 1, count), 0),
            strain=np.where(on_particle, strain, 0),
        )
