"""A count of the values that patterns lack, and why."""

import numpy as np

ABSENT, FLAGGED, FILLER, SATURATED = range(4)
_REASONS = (
    "were never written or mapped",
    "are flagged by their own frame's mask",
    "are NaN, infinite or a filler",
    "are saturated",
)
_MOST_NAMED = 6


def named(numbers: np.ndarray) -> str:
    """Rising pattern numbers for a message, such as "3, 4, 140 to 249"."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1)[:_MOST_NAMED] + 1)
    texts = [f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs[:_MOST_NAMED]]
    return ", ".join(texts) + (" and more" if len(runs) > _MOST_NAMED else "")


def patterns_named(numbers: np.ndarray) -> str:
    """Such as "3 patterns (7 to 9)"."""
    return f"{len(numbers):,} pattern{'s' * (len(numbers) != 1)} ({named(numbers)})"


class Losses:
    """Reading a pattern fills in its column, so one that is read twice counts once."""

    def __init__(self, n_patterns: int) -> None:
        self.counts = np.zeros((len(_REASONS) + 1, n_patterns), np.int32)
        """(reason + 1, pattern): the values lost for each reason, and last whether the frame has none at all."""

    @property
    def is_empty(self) -> np.ndarray:
        """(pattern,): not 0 for a frame with no value at all."""
        return self.counts[-1]

    def warnings(self) -> list[str]:
        """What was lost from the patterns read so far."""
        found = []
        for reason, lost in zip(_REASONS, self.counts, strict=False):
            if len(numbers := np.flatnonzero(lost)):
                low, high = lost[numbers].min(), lost.max()
                each = (f"{low:,}" if low == high else f"{low:,} to {high:,}") + " pixel" + "s" * int(high > 1)
                found.append(
                    f"Values that {reason} are left out of {patterns_named(numbers)}: {each} of each, and "
                    f"{lost.sum(dtype=np.int64):,} in all. The other patterns still use those pixels"
                )
        if len(numbers := np.flatnonzero(self.is_empty)):
            found.append(f"Left out for holding nothing but filler or missing values: {patterns_named(numbers)}")
        return found
