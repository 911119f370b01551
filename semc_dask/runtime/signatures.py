"""The types of the arguments with which a run calls its largest kernels, so that they can be compiled before it does.

They are listed in signatures.json, which `make signatures` writes. An entry that is out of date costs only time.
As a program, this compiles the kernels that are named, and prints the name of each when it is in the cache.
"""

import json
import pkgutil
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba import types

from semc_dask.runtime.kernel_cache import full_name
from semc_dask.runtime.process_settings import tune_for_tasks

PATH = Path(__file__).parents[1] / "signatures.json"


def listed() -> list[dict[str, list]]:
    """Groups of kernels, one for each process. The first is the one that a run gains most by."""
    return json.loads(PATH.read_text(encoding="utf-8"))


def as_json(kind: Any) -> Any:
    """A numba type, or a tuple of them, as text within lists. A named tuple is a dictionary with one key."""
    if isinstance(kind, types.BaseNamedTuple):
        return {full_name(kind.instance_class): as_json(kind.types)}
    if isinstance(kind, tuple | types.BaseTuple):
        return [as_json(member) for member in kind]
    if isinstance(kind, types.Array):
        return f"{kind.dtype} {kind.ndim} {kind.layout}{'' if kind.mutable else ' readonly'}"
    return str(kind)


def from_json(text: Any) -> Any:
    """The inverse of `as_json`."""
    if isinstance(text, dict):
        ((name, members),) = text.items()
        return types.BaseTuple.from_types(from_json(members).types, pkgutil.resolve_name(name))
    if isinstance(text, list):
        return types.BaseTuple.from_types([from_json(member) for member in text])
    name, *shape = text.split()
    scalar = types.boolean if name == "bool" else getattr(types, name)
    return types.Array(scalar, int(shape[0]), shape[1], readonly="readonly" in shape) if shape else scalar


def _compile(names: list[str]) -> None:
    signatures = {name: signature for group in listed() for name, signature in group.items()}
    for name in names:
        # The run then compiles it for itself, and shows the error if there is one.
        with suppress(Exception):
            pkgutil.resolve_name(name).compile(from_json(signatures[name]).types)
        print(name, flush=True)


if __name__ == "__main__":
    tune_for_tasks()
    _compile(sys.argv[1:])
