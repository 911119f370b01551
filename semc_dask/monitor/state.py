"""What is known of a run, gathered from the threads that do it."""

import math
import threading
import time
from dataclasses import dataclass, field

import numpy as np

from semc_dask.model.intensity import Intensity
from semc_dask.monitor import status_schema as stored
from semc_dask.runtime.progress import Step

_MOST_POINTS = 200


def _number(value: float | None) -> float | None:
    """JSON has no NaN, and knows no NumPy."""
    return float(f"{value:.7g}") if value is not None and math.isfinite(value) else None


@dataclass
class _Part:
    shells: dict[int, stored.Shell] = field(default_factory=dict)
    alignment: list[float | None] = field(default_factory=list)
    iterations: list[stored.Iteration] = field(default_factory=list)

    def described(self) -> stored.Part:
        stride = len(self.iterations) // _MOST_POINTS + 1
        return {
            "shells": [self.shells[shell] for shell in sorted(self.shells)],
            "alignment": self.alignment,
            "refinement": self.iterations[::-stride][::-1],
        }


class State:
    """Any thread may write to it. A `part` is "half A", "half B" or "all"."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._parts: dict[str, _Part] = {}
        self._steps: dict[int, tuple[Step, float]] = {}
        self._model: tuple[str, Intensity] | None = None

    def _part(self, part: str) -> _Part:
        return self._parts.setdefault(part, _Part())

    def shell(self, part: str, shell: int, stage: int, n_stages: int, bandlimit: int, log_likelihood: float) -> None:
        """A shell has finished `stage` of its `n_stages`, counted from 1. The likelihood is per pattern."""
        row: stored.Shell = {
            "shell": int(shell),
            "stage": int(stage),
            "stages": int(n_stages),
            "bandlimit": int(bandlimit),
            "log_likelihood": _number(log_likelihood),
        }
        with self._lock:
            self._part(part).shells[shell] = row

    def aligned(self, part: str, correlations: np.ndarray) -> None:
        """Each shell's correlation (shell,) with its neighbour."""
        with self._lock:
            self._part(part).alignment = [_number(value) for value in correlations]

    def iterated(self, part: str, stage: str, bandlimit: int, n_patterns: int, log_likelihood: float) -> None:
        """One iteration on all shells has ended."""
        with self._lock:
            rows = self._part(part).iterations
            row: stored.Iteration = {
                "iteration": rows[-1]["iteration"] + 1 if rows else 1,
                "stage": stage,
                "bandlimit": int(bandlimit),
                "patterns": int(n_patterns),
                "log_likelihood": _number(log_likelihood),
            }
            rows.append(row)

    def model(self, part: str, intensity: Intensity) -> None:
        """The volume as it now stands."""
        with self._lock:
            # The halves lie in different frames, so the picture stays with the one that has come first.
            if self._model is None or part in (self._model[0], "all"):
                self._model = part, intensity

    def forget_steps(self) -> None:
        """Drop the finished steps and the older iterations, of which a run that follows its files has no end."""
        with self._lock:
            self._steps = {key: each for key, each in self._steps.items() if each[0].seconds is None}
            self._parts.pop("all", None)
            for part in self._parts.values():
                del part.iterations[:-_MOST_POINTS]

    def _stepped(self, step: Step) -> None:
        with self._lock:
            self._steps.setdefault(id(step), (step, time.time()))

    def _progress(self) -> tuple[list[stored.Step], dict[str, stored.Part]]:
        with self._lock:
            steps: list[stored.Step] = [
                {
                    "name": step.name,
                    "part": step.part,
                    "class_number": step.class_number,
                    "finished": step.seconds is not None,
                    "seconds": round(time.time() - started if step.seconds is None else step.seconds, 2),
                    "done": _number(step.done),
                    "total": _number(step.total),
                    "detail": step.detail,
                }
                for step, started in self._steps.values()
            ]
            names = sorted(self._parts, key=lambda name: (name == "all", name))
            return steps, {name: self._parts[name].described() for name in names}
