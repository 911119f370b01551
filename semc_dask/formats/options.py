"""What a user can say about files that do not say it themselves."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class InputOptions:
    """How to read the input. Each field is a flag of `semc run`, `import` and `info`."""
