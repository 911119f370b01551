"""`--select`: some patterns of a finished run, chosen by a condition on its table."""

import hashlib
import json
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from semc_dask.api.run_store import find_store
from semc_dask.data.expressions import find_rows
from semc_dask.data.pattern_table import LEFT_OUT
from semc_dask.errors import InputError
from semc_dask.formats.volumes import result_file
from semc_dask.reconstruct.loop.from_result import Earlier
from semc_dask.reconstruct.settings import Settings
from semc_dask.runtime.paths import Input, name_input
from semc_dask.runtime.progress import log
from semc_dask.store.reading import Store

_LEAST_PATTERNS = 10


@dataclass(frozen=True, eq=False)
class Selection:
    """The patterns that meet a condition, and the run that they come from."""

    digest: str
    """It tells that run from another."""
    earlier: Earlier
    store: Store
    """With the quadrants where that run has put them."""
    numbers: np.ndarray
    """(pattern,), rising."""

    @classmethod
    def read(cls, source: Input, expression: object, output: Path) -> "Selection":
        """From the folder of a finished run, for a new run in `output`."""
        if not isinstance(expression, str):
            raise InputError("select", f"is of type {type(expression).__name__}", 'Give a text such as "size > 1.01"')
        if isinstance(source, tuple) or not (source.name == result_file.NAME or (source / result_file.NAME).is_file()):
            remedy = "Give --select the output folder of 'semc run', since it chooses by what a run has found"
            raise InputError(name_input(source), "is not a finished run", remedy)
        result, description = result_file.read_result(source)
        if output.resolve() == (source if source.is_dir() else source.parent).resolve():
            raise InputError(output, "is the run that the patterns are selected from", "Choose a new output folder")
        columns = result.patterns()
        taken = columns["flag"] != LEFT_OUT
        numbers = np.flatnonzero(find_rows("--select", expression, columns) & taken)
        if len(numbers) < _LEAST_PATTERNS:
            cause = f"{expression[:100]!r} holds for {len(numbers)} of the {np.count_nonzero(taken):,} patterns"
            ranges = [
                f"{name} is from {np.nanmin(values[taken]):.6g} to {np.nanmax(values[taken]):.6g}"
                for name, values in columns.items()
                if name in re.findall(r"\w+", expression.lower()) and np.isfinite(values[taken]).any()
            ]
            raise InputError("--select", cause, f"Select at least {_LEAST_PATTERNS}{''.join(f'; {r}' for r in ranges)}")
        summaries = [result.summary()]
        summaries += map(result.summary, range(1, len(summaries[0].get("classes", ()))))
        store = find_store(source, summaries[0], description)
        log.info("%s of the %s patterns are selected", f"{len(numbers):,}", f"{np.count_nonzero(taken):,}")
        digest = hashlib.sha256(
            json.dumps([description, summaries[0].get("follow", {}).get("update")], sort_keys=True).encode()
        ).hexdigest()[:32]
        earlier = Earlier(result_file.read_small_datasets(result), columns, summaries)
        return cls(digest, earlier, store, numbers)

    def inherit(self, settings: Settings) -> Settings:
        """With what the earlier run was told of the particle and the effects, unless the user says otherwise."""
        before = self.earlier.summaries[0]["settings"]
        return replace(
            settings,
            symmetry=settings.symmetry or before["symmetry"],
            without=settings.without or frozenset(before.get("without", ())),
            mass_kda=settings.mass_kda or before.get("mass_kda"),
            n_modes=0 if settings.n_modes is None and before.get("modes") == 0 else settings.n_modes,
            start=before.get("start"),
        )
