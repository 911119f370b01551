"""A stage: one row of the schedule, which says how the loop iterates until the model has settled."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Stage:
    """How each iteration spends its time."""

    name: str
    bandlimit: int
    """The most that a particle gets."""
    n_draws: int = 2
    """The grid points that are proposed for each pattern and particle."""
    n_samples: int = 2
    """The poses at which each pattern is merged. With 0 the patterns are only judged."""
    most_iterations: int = 1
