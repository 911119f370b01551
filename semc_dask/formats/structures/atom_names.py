"""The element that an atom's name stands for.

The PDB format starts the name of a one-letter element in column 14, so that " CA " is carbon and "CA  " is calcium.
Simulation programs do not keep to that, so the residue decides first, and the columns only where it cannot.
"""

import re
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

UNKNOWN = "X"
VIRTUAL = ""
"""A site that carries a charge or a mass in a force field, but is no atom."""

_ORGANIC = frozenset("CHNOSP")
_WATER = re.compile(r"HOH|H2O|DOD|WAT|SOLV?|TIP\w?|TP[345]\w?|T[345][PE]\w?|SPCE?|OPC3?|SWM\d?|FB[34]")
# States of protonation and caps, and nucleotides, as CHARMM, AMBER and GROMACS call them.
_PLAIN_POLYMER = re.compile(
    r"[NC]?(ALA|ARG|ASN|ASP|CYS|GLN|GLU|GLY|HIS|ILE|LEU|LYS|MET|PHE|PRO|SER|THR|TRP|TYR|VAL|HI[DEP]|CY[XM])"
    r"|(ARG|ASP|CYS|GLU|HIS|LYS)\w|HS[DEP]|ASH|GLH|LYN|LSN|MSE|ACE|NME"
    r"|[DR]?[ACGTU][35]?|ADE|CYT|GUA|THY|URA"
)
_LIGHT = _ORGANIC | set("BDF")
"""A name that starts with one of these is of that element, unless more speaks for another. D is deuterium."""
_HAEM = re.compile(r"HE[ABCM]|HEM[EO]")
_NAD = re.compile(r"NA[DIP]\w?|NDPH?")
_CHARMM_IONS = {"LIT": "LI", "SOD": "NA", "POT": "K", "RUB": "RB", "CES": "CS", "CAL": "CA", "BAR": "BA", "CLA": "CL"}
_USUALLY_HEAVY = frozenset(("BE", "BR", "CL", "CO", "CU", "FE", "NI", "PT", "SE", "SI"))
"""In a ligand, these are more often the element of both letters than that of the first."""
_MISTAKEN = frozenset(("CA", "CD", "CE", "CM", "HE", "HG", "HO", "NA", "NB", "ND", "NE"))
"""How names in a protein, a nucleic acid or a haem start that could be taken for elements of two letters."""
_BOND_SLACK_ANGSTROM = 0.45
"""How far a bond's length may be from the sum of the covalent radii."""
_NEIGHBOURS = 8


@cache
def is_element(symbol: str) -> bool:
    """Whether this is, in capitals, the symbol of an element with a tabulated form factor."""
    import gemmi

    element = gemmi.Element(symbol)
    return element.name.upper() == symbol and element.atomic_number > 0 and element.it92 is not None


def is_water(residue: str) -> bool:
    """Whether a residue of this name is water, of any model."""
    return bool(_WATER.fullmatch(residue))


def is_plain_polymer(residue: str) -> bool:
    """Whether a residue of this name is an ordinary amino acid or nucleotide, which holds no metal and no halogen."""
    return bool(_PLAIN_POLYMER.fullmatch(residue))


def letters_of(name: str) -> str:
    """The first letters of an atom's name, in capitals: HB of 1HB, and C of C5'."""
    found = re.search("[A-Z]+", name.upper())
    return found[0] if found else ""


def is_mistaken(residue: str, name: str, symbol: str, alone: bool) -> bool:
    """Whether `symbol` is what a program gets wrong that fills in the elements from the first letters of the names.

    `alone` says that the atom has its residue to itself, as an ion does.
    """
    letters = letters_of(name)
    if not symbol or not letters.startswith(symbol):
        return False
    if is_plain_polymer(residue) or _HAEM.fullmatch(residue):
        return symbol in _MISTAKEN or (letters in ("FE", "SE") and symbol != letters)
    ion = _CHARMM_IONS.get(letters, letters)
    return alone and letters_of(residue) == letters and is_element(ion) and symbol != ion


def _virtual_sites(residue: str, names: set[str]) -> set[str]:
    """Those of a residue's names, given in capitals without spaces, that are no atoms."""
    if residue == "DUM":
        # The planes that mark a membrane in the files of OPM.
        return names & {"N", "O", "DUM"}
    pattern = r"LP\w*|EP\w*|DUM\w?"
    if is_water(residue):
        pattern += r"|MW?\d?|OM|DOH2"
    elif is_plain_polymer(residue):
        # GROMACS moves the mass of methyl and amino groups to such sites.
        pattern += r"|M[CNW]\w*"
    heavy = {name for name in names if letters_of(name)[:1] not in "DH" and not re.fullmatch(pattern, name)}
    drudes = names & {f"D{name}"[:4] for name in heavy}
    # A Drude particle is named after its atom, and most heavy atoms have one. A deuterium may share such a name.
    polarisable = 2 * len(drudes) >= len(heavy)
    return {name for name in names if re.fullmatch(pattern, name) or (polarisable and name in drudes)}


def _lone_atom(residue: str, name: str, aligned: bool) -> str | None:
    """The element of an atom that has a residue to itself, if it is an ion."""
    import gemmi

    letters, known = letters_of(name), gemmi.find_tabulated_residue(residue)
    if known and known.is_amino_acid():
        return None
    if letters in _CHARMM_IONS:
        return _CHARMM_IONS[letters]
    # A trace of a protein's backbone has a lone CA in residues of any name.
    is_calcium = residue.startswith(("CA", "ION")) or (aligned and name[0] != " ")
    return letters if is_element(letters) and (letters != "CA" or is_calcium) else None


def _likely_element(name: str) -> str:
    """From the name alone, of an atom in a molecule."""
    letters = letters_of(name)
    one, two = letters[:1], letters[:2]
    if letters == "UNK":
        return UNKNOWN
    if is_element(two) and (two in _USUALLY_HEAVY or one not in _LIGHT) and two != "AC":
        return two
    # Old files put A before the names in the adenosine half of a cofactor, as in AC5*.
    if one == "A" and two[1:] in _ORGANIC:
        return two[1:]
    return one if one in _LIGHT or (is_element(one) and len(letters) == 1) else UNKNOWN


def _by_bond_length(candidates: tuple[str, str], neighbour: str, distance_angstrom: float) -> str | None:
    """The candidate whose bond to an atom of the element `neighbour` would be this long, if either's would."""
    import gemmi

    def misfit(symbol: str) -> float:
        return abs(gemmi.Element(symbol).covalent_r + gemmi.Element(neighbour).covalent_r - distance_angstrom)

    best = min(candidates, key=misfit)
    return best if misfit(best) < _BOND_SLACK_ANGSTROM else None


def _in_a_ligand(names: Sequence[str], positions: Callable[[], np.ndarray]) -> list[str]:
    """The elements of a molecule that may hold any."""
    from scipy.spatial import KDTree

    likely = [_likely_element(name) for name in names]
    found, aligned, doubtful = list(likely), any(name[0] == " " for name in names), []
    for index, name in enumerate(names):
        one, two = letters_of(name)[:1], letters_of(name)[:2]
        if one == two or not (is_element(one) and is_element(two)):
            continue
        from_the_left = aligned and name[0].isalpha() and len(name.strip()) < 4 and one != "H"
        if from_the_left or two.capitalize() in name:
            found[index] = two
        # Sulphur's bonds are too like those of silicon and selenium.
        elif one in set("BCFHNOP"):
            doubtful.append((index, (one, two)))
    if doubtful:
        points = positions()
        tree, ranks = KDTree(points), range(1, min(_NEIGHBOURS, len(names)) + 1)
        for index, candidates in doubtful:
            for distance, other in zip(*tree.query(points[index], ranks), strict=True):
                # Neither an atom's other position nor a hydrogen's twin is bonded to it.
                twins = candidates[0] == likely[other] == "H"
                if names[other] != names[index] and likely[other] != UNKNOWN and not twins:
                    found[index] = _by_bond_length(candidates, likely[other], distance) or likely[index]
                    break
    return found


def guess_elements(residue: str, names: Sequence[str], aligned: bool, positions: Callable[[], np.ndarray]) -> list[str]:
    """For each atom of one residue, a symbol in capitals, `VIRTUAL` or `UNKNOWN`.

    `names` keep the spaces of their columns, and `aligned` says whether most of the file's names start in column 14.
    `positions` gives the atoms' places (atom, 3) in Å. It is called only if a bond's length has to tell two elements
    apart, as for a ligand's CL, which is chlorine at 1.75 Å from a carbon and carbon at 1.5 Å.
    """
    bare = [name.strip().upper() for name in names]
    virtual = _virtual_sites(residue, set(bare))
    real = [index for index, name in enumerate(bare) if name not in virtual]
    if is_water(residue) or is_plain_polymer(residue) or _HAEM.fullmatch(residue):
        found = [_likely_element(names[index]) for index in real]
    elif _NAD.fullmatch(residue):
        # CHARMM and old files put A or N before the name, for the adenosine or the nicotinamide half.
        found = [_likely_element(re.sub("^[AN](?=[CHNOP])", "", bare[index])) for index in real]
    elif len({bare[index] for index in real}) == 1:
        found = [_lone_atom(residue, names[real[0]], aligned) or _likely_element(names[real[0]])] * len(real)
    else:
        found = _in_a_ligand([names[index] for index in real], lambda: positions()[real])
    by_index = dict(zip(real, found, strict=True))
    return [by_index.get(index, VIRTUAL) for index in range(len(names))]
