"""A stage: one row of the schedule, which says how the loop iterates until the model has settled."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Stage:
    """How each iteration spends its time."""

    name: str
    bandlimit: int
    """What a particle begins with."""
    n_draws: int = 2
    """The grid points that are proposed for each pattern and particle."""
    n_samples: int = 2
    """The poses at which each pattern is merged. With 0 the patterns are only judged."""
    most_iterations: int = 1
    n_searches: int = 1
    """So many iterations search the grid for every pattern. Later ones search only for those that are not placed, and
    with 0 no pattern of a particle is ever searched for.
    """
    most_bandlimit: int = 0
    """The bandlimit rises to at most this, while the highest degrees hold much."""
    is_pushed: bool = False
    """Whether patterns with several peaks get full momentum in every iteration, whatever the steps show."""
