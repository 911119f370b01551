"""3D intensities from single-particle diffraction patterns, by spherical-harmonic EMC on Dask.

The names in `__all__` are the whole public interface. The subpackages are internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from semc_dask.errors import InputError
from semc_dask.formats.options import InputOptions
from semc_dask.version import VERSION

if TYPE_CHECKING:
    from semc_dask.api.describing import Info, info
    from semc_dask.api.following.entry import follow
    from semc_dask.api.importing import import_patterns
    from semc_dask.api.run import run
    from semc_dask.api.triage import Triage, triage
    from semc_dask.formats.volumes.result_file import Result, load_result

__version__ = VERSION
__all__ = [
    "Info",
    "InputError",
    "InputOptions",
    "Result",
    "Triage",
    "follow",
    "import_patterns",
    "info",
    "load_result",
    "run",
    "triage",
]

# These load on first use, so that `semc --help` need not wait for Dask and numba.
_HOMES = {
    "Info": "api.describing",
    "follow": "api.following.entry",
    "import_patterns": "api.importing",
    "info": "api.describing",
    "Result": "formats.volumes.result_file",
    "load_result": "formats.volumes.result_file",
    "run": "api.run",
    "Triage": "api.triage",
    "triage": "api.triage",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
