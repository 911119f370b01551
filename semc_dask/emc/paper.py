"""The paper's own scheme."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PaperSettings:
    """Every setting that the paper names."""

    bandlimit: int = 7
    """Where the shells stop unless the user says otherwise."""
