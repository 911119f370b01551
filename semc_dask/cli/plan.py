"""`semc plan`."""

import json
import math
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from semc_dask.checks import flag
from semc_dask.cli import setup
from semc_dask.cli.arguments import AddCommand, number
from semc_dask.errors import InputError
from semc_dask.runtime.files import check_free, check_name, replacing
from semc_dask.simulate.setup import Setup

if TYPE_CHECKING:
    from semc_dask.analysis.planning import ShellPlan
    from semc_dask.api.planning import Question

THRESHOLD = 1e-5


def add_commands(command: AddCommand) -> None:
    """Add `plan`."""
    parser = command("plan", _plan, "foretell the photons, patterns and hours that an experiment needs")
    add = parser.add_argument
    add("--resolution-angstrom", type=number, metavar="A", help="plan out to here (default: the detector's edge)")
    add("--plot", type=Path, metavar="FILE.png", help="also draw the plan")
    add("--overwrite", action="store_true", help="replace that picture")
    add("--json", action="store_true", help="print one JSON object")
    setup.add_flags(parser, "or give --counts")
    add = parser.add_argument_group("the paper's estimate, which each of these flags asks for").add_argument
    add("--paper", action="store_true", default=None, help="count the patterns that put a photon on all of each shell")
    add("--bandlimit", type=int, metavar="L", help="plan only for degrees below L (default: all that a shell holds)")
    add("--shells", type=int, nargs="+", metavar="N", help="plan for the rings this many pixels from the beam")
    add(
        "--counts",
        type=number,
        nargs="+",
        metavar="N",
        help="photons per pixel: one, or one for each of --shells",
    )
    add("--diameter-angstrom", type=number, metavar="A", help="with --counts, the particle's size")
    add(
        "--threshold",
        type=number,
        metavar="SHARE",
        help=f"energy below which a degree is empty (default: {THRESHOLD:g})",
    )


def _paper_flag(options: Namespace) -> str | None:
    """The first flag that asks for the paper's estimate."""
    names = ("paper", "counts", "shells", "bandlimit", "threshold")
    return next((flag(name) for name in names if getattr(options, name) is not None), None)


def _check(options: Namespace) -> None:
    if (options.structure is None) == (options.counts is None):
        raise InputError("plan", "needs either a structure or --counts", "Give one of the two")
    idle = {"--photons": options.mean_photons, "--threshold": options.threshold}
    for name, value in (idle if options.counts else {"--diameter-angstrom": options.diameter_angstrom}).items():
        if value is not None:
            raise InputError(
                name, f"has no effect with {'--counts' if options.counts else 'a structure'}", "Leave it out"
            )
    for name in ("background", "symmetry", "hits_per_second", "fluence_spread"):
        if (asked := _paper_flag(options)) and getattr(options, name) is not None:
            cause = f"has no effect on the paper's estimate, which {asked} asks for"
            raise InputError(flag(name), cause, "Leave out one of the two")
    if options.plot:
        check_name(options.plot, "a picture", ".png")
        check_free(options.plot, options.overwrite)


def _needed(plan: "ShellPlan") -> int:
    return math.ceil(plan.patterns[plan.bandlimit])


def _energy_table(plans: list["ShellPlan"]) -> list[str]:
    top = max(plan.particle_bandlimit or 0 for plan in plans)
    lines = ["Energy per degree, as log10 of its share", "Shell" + "".join(f"{d:6}" for d in range(0, top, 2))]
    for plan in plans:
        if plan.energy_shares is None:
            return []
        shares = plan.energy_shares[: (plan.particle_bandlimit or 0) // 2 + 1]
        lines.append(f"{plan.shell:5}" + "".join(f"{math.log10(max(share, 1e-9)):z6.1f}" for share in shares))
    return [*lines, ""]


def _table(plans: list["ShellPlan"]) -> list[str]:
    heads = "Shell  Resolution  Pixels  Photons/pixel  L particle  L detector  L planned    Patterns"
    return [heads] + [
        f"{plan.shell:5}  {1 / plan.q_per_angstrom:8.1f} Å  {plan.pixels:6}  {plan.photons_per_pixel:13.3g}  "
        f"{plan.particle_bandlimit or '-':>10}  {plan.detector_bandlimit:10}  {plan.bandlimit:9}  {_needed(plan):10,}"
        for plan in plans
    ]


def _as_in_paper(options: Namespace, given: Setup, question: "Question") -> str:
    from semc_dask.api.planning import plan
    from semc_dask.report.plan_plot import draw_plan

    plans = plan(given, question, curves=bool(options.plot))
    if options.plot:
        with replacing(options.plot) as path:
            draw_plan(path, plans)
    hardest = max(plans, key=_needed)
    if options.json:
        shells = [asdict(plan) | {"patterns": _needed(plan)} for plan in plans]
        return json.dumps({"patterns": _needed(hardest), "shells": shells}, indent=2, default=list)
    verdict = [
        f"\nAt least {_needed(hardest):,} patterns, set by shell {hardest.shell} at bandlimit {hardest.bandlimit}.",
        "That only puts a photon on every part of each shell. It does not show that the patterns can be oriented:",
        "for that, give 'semc plan' a structure and none of the paper's flags.",
    ]
    return "\n".join([*_energy_table(plans), *_table(plans), *verdict])


def _by_forecast(options: Namespace, given: Setup, question: "Question") -> str:
    from semc_dask.api.planning import propose
    from semc_dask.cli import plan_answer
    from semc_dask.report.forecast_plot import draw_forecast

    answer, shells = propose(options.structure, given, question, options.json)
    if options.plot:
        with replacing(options.plot) as path:
            draw_forecast(path, answer, given.hits_per_second)
    if options.json:
        return json.dumps(plan_answer.as_keys(answer, shells, given), indent=2, default=list)
    return plan_answer.as_text(answer, given) + (f"\nChart:        {options.plot}" if options.plot else "")


def _plan(options: Namespace) -> str:
    from semc_dask.api.planning import Question

    _check(options)
    question = Question(
        THRESHOLD if options.threshold is None else options.threshold,
        options.bandlimit,
        options.resolution_angstrom,
        options.shells,
        options.counts,
        options.diameter_angstrom,
    )
    return (_as_in_paper if _paper_flag(options) else _by_forecast)(options, setup.setup(options), question)
