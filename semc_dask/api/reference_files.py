"""Which known particles a run is to look for. Their readers are loaded only if there are any."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from semc_dask.api import folder
from semc_dask.data.recording import Scatterer
from semc_dask.errors import InputError
from semc_dask.formats.volumes.result_file import NAME as RESULT
from semc_dask.model.absolute import ELECTRONS_PER_KDA
from semc_dask.runtime.paths import parse_path

if TYPE_CHECKING:
    from semc_dask.api.references import Reference


@dataclass(frozen=True)
class ReferenceFiles:
    """What `--reference`, `--start` and `--assembly` say."""

    paths: tuple[Path, ...] = ()
    assembly: str | None = None
    """The name of the structures' biological assembly, "" for the first, or None for their deposited atoms."""
    start: Path | None = None

    @classmethod
    def from_arguments(cls, references: object, assembly: bool | str, start: object = None) -> "ReferenceFiles":
        """Check the arguments of these names that a program gives to `run` or `follow`."""
        if not isinstance(assembly, bool | str):
            raise InputError("assembly", f"cannot be {assembly!r}", "Give True, or the assembly's name as text")
        given = references if isinstance(references, Iterable) and not isinstance(references, str) else [references]
        name = assembly if isinstance(assembly, str) else "" if assembly else None
        paths = tuple(parse_path(each, "references") for each in given)
        return cls(paths, name, None if start is None else parse_path(start, "start"))

    def read(self, output: Path) -> tuple[list["Reference"], "Reference | None"]:
        """The references and the start. A file that a run into the folder `output` would replace is refused."""
        paths = (*self.paths, self.start) if self.start else self.paths
        if not paths and self.assembly is None:
            return [], None
        from semc_dask.api.references import read_references
        from semc_dask.formats.volumes.volume import Request

        files = (Request.parse(path).path for path in paths)
        folder.check_inputs(output, tuple(path / RESULT if path.is_dir() else path for path in files))
        found = read_references(paths, self.assembly)
        return found[: len(self.paths)], found[-1] if self.start else None


def find_scatterers(known: Sequence["Reference"], mass_kda: float | None) -> dict[str | None, Scatterer]:
    """What puts each reference's class on an absolute scale. A mass that none takes is class 0's, under None."""
    found: dict[str | None, Scatterer] = {}
    for each in known:
        # The mass is that of the first reference that has none of its own.
        takes_mass = bool(mass_kda) and not each.count_electrons(None) and bool(each.count_electrons(mass_kda))
        if scatterer := each.scatterer(mass_kda if takes_mass else None):
            found[str(each.path)], mass_kda = scatterer, None if takes_mass else mass_kda
    return found | ({None: Scatterer(mass_kda * ELECTRONS_PER_KDA)} if mass_kda else {})
