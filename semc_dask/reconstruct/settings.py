"""What decides a run's result, apart from its data."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from semc_dask.checks import check_mass, check_whole
from semc_dask.constants.classes import MOST_CLASSES
from semc_dask.constants.motion import MOST_MODES
from semc_dask.emc.reference.settings import PaperSettings
from semc_dask.emc.schedule.refinement import MOST_BANDLIMIT
from semc_dask.errors import InputError
from semc_dask.model.effects import EFFECTS
from semc_dask.sphere import groups

_STORED_PAPER_KEYS = (
    "bandlimit", "first_bandlimit", "rotation_grid", "nside", "perturbation", "tolerance", "min_iterations",
    "max_iterations", "floor", "align_bandlimit",
)  # fmt: skip


def group_named(source: str, text: str) -> str:
    if name := groups.named(str(text)):
        return name
    remedy = f"Give Cn or Dn with n up to {groups.MOST_FOLD}, as in C5, or T, O or I"
    raise InputError(source, f"{text!r} is not a point group", remedy)


def _effects(given: Iterable[str] | str) -> frozenset[str]:
    texts = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    names = {name.strip().lower().replace("center", "centre") for text in texts for name in str(text).split(",")} - {""}
    if unknown := sorted(names - set(EFFECTS)):
        raise InputError("--without", f"{unknown[0]!r} is not an effect", f"Give any of {', '.join(EFFECTS)}")
    return frozenset(names)


def _count(name: str, given: int | str, least: int, most: int) -> int | None:
    """How many classes or modes, or None if that is left to the data."""
    if isinstance(given, str):
        if given.lower() == "auto":
            return None
        if not (given.isdecimal() and len(given) < 9):
            raise InputError(f"--{name}", f"{given!r} is not a number of {name}", "Give auto, or a whole number")
        given = int(given)
    check_whole(f"--{name}", given, least, most)
    return int(given)


@dataclass(frozen=True)
class Settings:
    """Checked settings."""

    seed: int
    max_bandlimit: int
    """Odd."""
    refine: bool
    halves: bool
    symmetry: str | None
    paper: PaperSettings | None
    """Given for the paper's own scheme."""
    n_shells: int | None = None
    """How many thick shells, unless that is left to the data."""
    without: frozenset[str] = frozenset()
    """The effects that are turned off."""
    n_classes: int | None = None
    """How many classes, unless that is left to the data."""
    references: tuple[str, ...] = ()
    """The digests of the known particles."""
    mass_kda: float | None = None
    start: str | None = None
    """The digest of the known particle that the run begins from."""
    n_modes: int | None = None
    """How many modes of motion each class has, unless that is left to the data."""

    @classmethod
    def checked(
        cls,
        seed: int,
        max_bandlimit: int | None,
        refine: bool,
        halves: bool,
        symmetry: str | None,
        paper: PaperSettings | None,
        n_shells: int | None = None,
        without: Iterable[str] | str = (),
        classes: int | str = "auto",
    ) -> "Settings":
        """From what a user gave."""
        check_whole("--seed", seed, 0)
        if max_bandlimit is not None:
            check_whole("--max-bandlimit", max_bandlimit, 3, MOST_BANDLIMIT)
        if n_shells is not None:
            check_whole("--shells", n_shells, 1)
            if paper:
                raise InputError("--shells", "does not apply to --scheme paper", "Leave out one of the two")
            n_shells = int(n_shells)
        n_classes = _count("classes", classes, 1, MOST_CLASSES)
        if (n_classes or 1) > 1 and (paper or not refine):
            raise InputError("--classes", "needs the joint passes", "Leave out --no-refine and --scheme paper")
        # Odd degrees are empty, so an even bandlimit holds what the odd one below it does.
        bandlimit = int((max_bandlimit or (paper.bandlimit if paper else MOST_BANDLIMIT)) - 1) | 1
        group = None if symmetry is None else group_named("--symmetry", symmetry)
        return cls(
            int(seed),
            bandlimit,
            bool(refine) and not paper,
            bool(halves),
            group,
            paper,
            n_shells,
            _effects(without),
            n_classes,
        )

    def stored(self) -> dict[str, Any]:
        """As results, summaries and checkpoints hold them, where they also tell one run from another.

        A setting that the first release lacked must be left out while it has its default. Otherwise the same
        command would take an old result for another run's.
        """
        return {
            "seed": self.seed,
            "max_bandlimit": self.max_bandlimit,
            "refine": self.refine,
            "halves": self.halves,
            "symmetry": self.symmetry,
            "paper": self.paper and {key: getattr(self.paper, key) for key in _STORED_PAPER_KEYS},
            **({} if self.n_shells is None else {"shells": self.n_shells}),
            **({"without": sorted(self.without)} if self.without else {}),
            **({} if self.n_classes is None else {"classes": self.n_classes}),
            **({} if self.n_modes is None else {"modes": self.n_modes}),
            **({"start": self.start} if self.start else {}),
            **({"references": list(self.references)} if self.references else {}),
            **({"mass_kda": self.mass_kda} if self.mass_kda else {}),
        }

    def with_mass(self, mass_kda: float | None) -> "Settings":
        """With the mass of a particle, if that is given."""
        return replace(self, mass_kda=check_mass(mass_kda))

    def with_modes(self, modes: int | str) -> "Settings":
        """With a number of modes of motion, or "auto"."""
        if (n_modes := _count("modes", modes, 0, MOST_MODES)) and not self.refine:
            raise InputError("--modes", "needs the joint passes", "Leave out --no-refine and --scheme paper")
        return replace(self, n_modes=n_modes)

    def with_references(self, digests: Iterable[str]) -> "Settings":
        """With some known particles."""
        distinct = tuple(digests)
        if distinct and not self.refine:
            raise InputError("--reference", "needs the joint passes", "Leave out --no-refine and --scheme paper")
        if len(set(distinct)) < len(distinct) or len(distinct) >= MOST_CLASSES:
            raise InputError("--reference", "is given too often", f"Give up to {MOST_CLASSES - 1} different particles")
        return replace(self, references=distinct)

    def with_start(self, digest: str) -> "Settings":
        """With a known particle to begin from."""
        if not self.refine:
            raise InputError("--start", "needs the joint passes", "Leave out --no-refine and --scheme paper")
        return replace(self, start=digest)

    def with_classes_of_data(self, n_classes: int | None) -> "Settings":
        """With the number of classes that a config names, unless the user gave another."""
        if n_classes and not (self.n_classes or self.refine):
            raise InputError("num_modes", "needs the joint passes", "Leave out --no-refine and --scheme paper")
        return replace(self, n_classes=self.n_classes or n_classes)

    def with_symmetry_of_data(self, symmetry: str | None) -> "Settings":
        """With the symmetry that a config names, unless the user gave another. Having none is then None."""
        group = self.symmetry or (symmetry and group_named("axial_sym", symmetry))
        return replace(self, symmetry=None if group in (None, groups.NONE) else group)
