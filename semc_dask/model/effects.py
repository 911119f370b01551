"""What varies from shot to shot, as the priors of the unknowns in forward.py. A width of 0 means that it does not."""

from dataclasses import dataclass

import numpy as np

SIZE, CENTRE, BACKGROUND, DIRECTIONS = EFFECTS = ("size", "centre", "background", "directions")
"""The names by which a user turns each off."""


@dataclass(frozen=True, eq=False)
class Effects:
    """The priors that were learnt from one set of patterns."""

    size_spread: float = 0.0
    """The standard deviation of the logarithm of the size."""
    centre_voxels: tuple[float, float] = (0.0, 0.0)
    """The mean offset of the beam along qx and qy."""
    centre_spread_voxels: float = 0.0
    """The standard deviation along each."""
    background: np.ndarray | None = None
    """(pixel,): the learnt image, which takes the place of one that was given."""
    background_spread: float = 0.0
    """The standard deviation of its scale, over the scale that was given."""
    directions: np.ndarray | None = None
    """(degree, order): the density of beam directions in the model's frame; see beam_directions.py."""

    @property
    def present(self) -> frozenset[str]:
        """The names of those that are in the model."""
        held = {
            SIZE: self.size_spread > 0,
            CENTRE: self.centre_spread_voxels > 0 or any(self.centre_voxels),
            BACKGROUND: self.background is not None,
            DIRECTIONS: self.directions is not None,
        }
        return frozenset(name for name, is_held in held.items() if is_held)

    @classmethod
    def mean(cls, first: "Effects", second: "Effects") -> "Effects":
        """Of two halves. What only one found is that one's, and the directions are in the frame of the first."""
        x, y = np.mean([first.centre_voxels, second.centre_voxels], axis=0).tolist()
        backgrounds = [half for half in (first, second) if half.background is not None]
        return cls(
            (first.size_spread + second.size_spread) / 2,
            (x, y),
            (first.centre_spread_voxels + second.centre_spread_voxels) / 2,
            np.mean(np.array([half.background for half in backgrounds]), axis=0) if backgrounds else None,
            max(first.background_spread, second.background_spread),
            first.directions,
        )
