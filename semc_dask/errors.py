"""The one error that a user can put right."""

from os import PathLike


class InputError(ValueError):
    """A file or a setting cannot be used. The message gives the source, the cause and the remedy."""

    def __init__(self, source: str | PathLike[str], cause: str, remedy: str) -> None:
        # All three go to the base class, so that the error survives the trip from a Dask worker.
        super().__init__(str(source), cause, remedy)
        self.source, self.cause, self.remedy = str(source), cause, remedy

    def __str__(self) -> str:
        return f"{self.source}: {self.cause}. {self.remedy}."
