"""Which frames of the files are the patterns of a run, and in what order."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from semc_dask.errors import InputError


@dataclass(frozen=True, eq=False)
class Numbering:
    """Frames are numbered through all the files. Patterns are those that a list of events chooses, in its order."""

    n_frames: int
    frame_of: np.ndarray | None = None
    """(pattern,). None if each frame is a pattern."""

    @property
    def n_patterns(self) -> int:
        """A frame that is chosen twice counts twice."""
        return self.n_frames if self.frame_of is None else len(self.frame_of)

    def take(self, values: np.ndarray) -> np.ndarray:
        """The values (pattern,) of the patterns, from those (frame,) of all frames."""
        return values if self.frame_of is None else values[self.frame_of]

    def find_repeats(self) -> np.ndarray:
        """(pattern,), bool: whether an earlier pattern is the same frame."""
        repeats = np.full(self.n_patterns, self.frame_of is not None)
        if self.frame_of is not None:
            repeats[np.unique(self.frame_of, return_index=True)[1]] = False
        return repeats

    def read(self, read: Callable[[np.ndarray], np.ndarray], in_use: np.ndarray, by_frame: bool = False) -> np.ndarray:
        """The values (pattern,) of a file that has one for each pattern, or else one for each frame.

        `read` takes flags for the values that are in use to as many values, and refuses a file of another length.
        `in_use` is (pattern,), bool. If the file fits both ways it is by pattern, or with `by_frame` by frame.
        """
        if self.frame_of is None:
            return read(in_use)
        frames_in_use = np.zeros(self.n_frames, bool)
        frames_in_use[self.frame_of[in_use]] = True
        if by_frame and self.n_frames == self.n_patterns:
            return self.take(read(frames_in_use))
        try:
            return read(in_use)
        except LengthError as error:
            if error.n_values != self.n_frames:
                remedy = f"Give one for each pattern that the list chooses, or for each of the {self.n_frames:,} frames"
                raise InputError(error.source, error.cause, remedy) from None
        return self.take(read(frames_in_use))


class LengthError(InputError):
    """A file has more or fewer values than are due."""

    n_values = 0

    @classmethod
    def of(cls, path: object, n_values: int, cause: str, remedy: str) -> "LengthError":
        """For a file that has so many."""
        error = cls(str(path), cause, remedy)
        error.n_values = n_values
        return error
