"""The three ways in which a structure file says how a whole particle is made of copies of its atoms.

They are an assembly (BIOMT records, or mmCIF's `_pdbx_struct_assembly_gen`), operators of non-crystallographic
symmetry (MTRIX records, or `_struct_ncs_oper`), and a model for each copy, as in the PDB's `.pdb1` files.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import gemmi

_CLASH_ANGSTROM = 2.0
"""Atoms of two molecules hardly ever come this close, whereas most atoms of two superposed conformers do."""
_MOST_CLASHING = 0.25
_RIGID_ANGSTROM = 0.05
"""Coordinates are rounded to 0.001 Å, and conformers differ by tenths at least."""


@dataclass(frozen=True)
class Generator:
    """One part of an assembly: some chains, and the operators that make their copies."""

    chains: tuple[str, ...] | None
    """None for all."""
    factors: tuple[np.ndarray, ...]
    """Groups of affine matrices (operator, 4, 4). Each product of one from every group makes a copy."""

    @property
    def n_copies(self) -> int:
        """Known without multiplying the operators."""
        return math.prod(map(len, self.factors))

    def operators(self) -> np.ndarray:
        """(copy, 4, 4). The last group acts first."""
        return reduce(lambda left, right: (left[:, None] @ right).reshape(-1, 4, 4), self.factors)


Assembly = list[Generator]


def _affine(transform: "gemmi.Transform") -> np.ndarray:
    return np.vstack([np.column_stack([transform.mat.tolist(), transform.vec.tolist()]), [0, 0, 0, 1]])


def pdb_assemblies(structure: "gemmi.Structure") -> dict[str, Assembly]:
    """By name. Their chains are the author's."""
    return {
        assembly.name: [
            Generator(tuple(part.chains), (np.array([_affine(each.transform) for each in part.operators]),))
            for part in assembly.generators
            if len(part.operators)
        ]
        for assembly in structure.assemblies
    }


def _operator_names(group: str) -> Iterator[str]:
    for item in group.split(","):
        span = re.fullmatch(r"(\d+)-(\d+)", item)
        yield from map(str, range(int(span[1]), int(span[2]) + 1)) if span else [item]


def _factors(expression: str, operators: dict[str, np.ndarray]) -> tuple[np.ndarray, ...]:
    """Of an expression such as 1,2 or (1-60) or (X0)(1-60)."""
    text = "".join(expression.split())
    if not re.fullmatch(r"[^()]+|(\([^()]+\))+", text):
        raise ValueError(f"the operators {expression!r} cannot be understood")
    try:
        groups = [[operators[name] for name in _operator_names(group)] for group in re.findall(r"[^()]+", text)]
    except KeyError as error:
        raise ValueError(f"{expression!r} needs the operator {error.args[0]!r}, which is not listed") from None
    if not all(groups):
        raise ValueError(f"{expression!r} has an empty range")
    return tuple(map(np.array, groups))


def mmcif_assemblies(block: "gemmi.cif.Block") -> dict[str, Assembly | ValueError]:
    """By name, each with the error that it has, if any. Their chains are those of `label_asym_id`.

    gemmi's own reading keeps only the first bracket of a product, which is how large viruses are deposited.
    """
    from gemmi.cif import as_number

    columns = [name for i in "123" for name in (*(f"matrix[{i}][{j}]" for j in "123"), f"vector[{i}]")]
    operators = {
        row.str(0): np.reshape([*(as_number(row[n]) for n in range(1, 13)), 0, 0, 0, 1], (4, 4))
        for row in block.find("_pdbx_struct_oper_list.", ["id", *columns])
    }
    found: dict[str, Assembly | ValueError] = {}
    for row in block.find("_pdbx_struct_assembly_gen.", ["assembly_id", "oper_expression", "asym_id_list"]):
        if isinstance(assembly := found.setdefault(row.str(0), []), list):
            try:
                assembly.append(Generator(tuple(re.findall(r"[^,\s]+", row.str(2))), _factors(row.str(1), operators)))
            except ValueError as error:
                found[row.str(0)] = error
    return found


def ncs_assembly(structure: "gemmi.Structure") -> Assembly:
    """All atoms, and those of their copies by MTRIX that the file does not hold. Empty if it holds them all."""
    missing = [_affine(operator.tr) for operator in structure.ncs if not operator.given]
    missing = [matrix for matrix in missing if not np.allclose(matrix, np.eye(4), atol=1e-3)]
    return [Generator(None, (np.array([np.eye(4), *missing]),))] if missing else []


def lie_apart(models: list[np.ndarray]) -> bool:
    """Whether no other of these positions (atom, 3) overlap the first, as the conformers of an ensemble do."""
    from scipy.spatial import KDTree

    first = KDTree(models[0])
    distances = (first.query(model, distance_upper_bound=_CLASH_ANGSTROM)[0] for model in models[1:])
    return all(np.isfinite(each).mean() < _MOST_CLASHING for each in distances)


def are_rigid_copies(models: list[np.ndarray]) -> bool:
    """Whether all positions (atom, 3) of one length have one shape, which the frames of a trajectory do not."""
    first_of_length: dict[int, np.ndarray] = {}
    for model in models:
        centred = model - model.mean(0)
        first = first_of_length.setdefault(len(model), centred)
        left, _, right = np.linalg.svd(first.T @ centred)
        if np.mean(np.sum((first @ left @ right - centred) ** 2, axis=1)) > _RIGID_ANGSTROM**2:
            return False
    return True
