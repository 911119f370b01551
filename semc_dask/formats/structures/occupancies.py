"""The share of an atom's electrons that each site of a structure holds."""

from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np

from semc_dask.formats.structures.atom_records import Remarks, list_some

if TYPE_CHECKING:
    import gemmi

_MOST_OCCUPANCY = 1.5
"""Refinement leaves an atom's occupancies a little above 1 in sum, whereas two that were never set make 2."""


def _alternatives(model: "gemmi.Model") -> list[list[int]]:
    """The indices of the sites of each atom that has alternative positions."""
    sites = defaultdict(list)
    for index, site in enumerate(model.all()):
        if site.atom.has_altloc():
            sites[site.chain.name, site.residue.segment, str(site.residue.seqid), site.atom.name].append(index)
    return [indices for indices in sites.values() if len(indices) > 1]


def mend_occupancies(models: list["gemmi.Model"], occupancies: list[np.ndarray], remarks: Remarks) -> None:
    """Put right, in place, the occupancies (atom,) of each model, where the file's cannot be meant."""
    stated = np.concatenate(occupancies)
    # A whole negative number marks an atom that was not placed.
    charges = bool(np.any((stated < 0) & (stated != stated.round())))
    if charges or not np.any(stated > 0):
        held = "charges, as in a PQR file" if charges else "nothing above 0"
        remarks.warnings.append(f"The column of occupancies holds {held}, so every atom counts in full")
        for values in occupancies:
            values[:] = 1
    n_shared = 0
    for model, values in zip(models, occupancies, strict=True):
        for indices in _alternatives(model):
            if (total := values[indices].sum()) > _MOST_OCCUPANCY:
                values[indices] /= total
                n_shared += 1
    if n_shared:
        remarks.notes.append(f"{n_shared:,} atoms would count in full at each alternative position, and count once")
    if (most := max(values.max() for values in occupancies)) > _MOST_OCCUPANCY:
        remarks.warnings.append(
            f"Occupancies of up to {most:g} multiply the atoms' electrons. "
            "If the column holds something else, set it to 1"
        )


def describe_empty_chains(chains: np.ndarray, occupancies: np.ndarray) -> str:
    """Such as " (all of chain B)", from the chain and the occupancy of each atom (atom,). Empty if there is none."""
    empty = np.setdiff1d(chains, chains[occupancies > 0]).tolist()
    return f" (all of chain{'s' * (len(empty) > 1)} {list_some(empty)})" if any(empty) else ""
