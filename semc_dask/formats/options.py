"""What a user can say about files that do not say it themselves."""

from dataclasses import dataclass
from os import PathLike


@dataclass(frozen=True, kw_only=True)
class InputOptions:
    """How to read the input. Each field is a flag of `semc run`, `import` and `info`."""

    background: str | PathLike[str] | None = None
    """A file of the photons expected in each pixel with no particle."""
    blacklist: str | PathLike[str] | None = None
    """A text file with 1 for each pattern to leave out, and 0 for the others."""
