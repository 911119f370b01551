"""The last resort for data on which the arithmetic breaks down."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from semc_dask.errors import InputError
from semc_dask.runtime.paths import Input, name_input

_NOT_FINITE = re.compile(r"(?i)\b(?:nans?|infs?|infinity|(?:non-|not )finite)\b|lam value too large")
"""NumPy and SciPy refuse such values with a plain ValueError."""
_MOST_HELD = 100
_FIND_THE_FAULT = "Look at the data with 'semc info --plot', and leave out what is faulty with --mask or --blacklist"


def _is_numerical(error: Exception, has_overflowed: bool) -> bool:
    if isinstance(error, np.linalg.LinAlgError | ArithmeticError):
        return True
    # After an overflow, a NaN may become an index or a size, and fail far from its cause.
    return isinstance(error, ValueError | IndexError) and (has_overflowed or bool(_NOT_FINITE.search(str(error))))


@contextmanager
def numerical_guard(source: Input, remedy: str = _FIND_THE_FAULT) -> Iterator[None]:
    """Turn a failure of linear algebra, or of anything after an overflow, into an InputError about `source`.

    Dask raises a worker's error again in the driver, so those are covered too. NumPy's warnings of overflow are held
    back until the end, and are dropped if an InputError says what went wrong.
    """
    show, held = warnings.showwarning, list[tuple[Any, ...]]()

    def hold(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if category is not RuntimeWarning or " encountered in " not in str(message):
            show(message, category, *place)
        elif len(held) < _MOST_HELD:
            held.append((message, category, *place))

    warnings.showwarning = hold  # type: ignore[assignment]
    try:
        yield
    except InputError:
        held.clear()
        raise
    except Exception as error:
        if not _is_numerical(error, bool(held)):
            raise
        held.clear()
        cause = (
            f"has values on which the arithmetic breaks down ({type(error).__name__}: {str(error)[:200]}), as when a "
            "few of them outweigh all the rest"
        )
        raise InputError(name_input(source), cause, remedy) from error
    finally:
        warnings.showwarning = show
        for arguments in held:
            show(*arguments)
