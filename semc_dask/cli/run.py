"""`semc run`."""

from argparse import Namespace
from pathlib import Path

from semc_dask.cli import cluster, inputs, paper, phase
from semc_dask.cli.arguments import AddCommand, number
from semc_dask.errors import InputError
from semc_dask.runtime.paths import parse_input


def add_commands(command: AddCommand) -> None:
    """Add `run`."""
    run = command("run", _run, "reconstruct the 3D intensity, and phase it to an electron density")
    run.add_argument("-o", "--output", type=Path, required=True, metavar="FOLDER", help="where the result goes")
    run.add_argument("--seed", type=int, default=0, metavar="N", help="seed of the random start (default: 0)")
    run.add_argument("--max-bandlimit", type=int, metavar="L", help="use only degrees below L (default: from the data)")
    run.add_argument("--no-refine", action="store_true", help="stop after aligning the independent shells")
    run.add_argument("--shells", type=int, metavar="N", help="number of independent shells (default: from the data)")
    run.add_argument("--no-halves", action="store_true", help="do not check the volume against two independent halves")
    run.add_argument("--no-phase", action="store_true", help="stop at the intensity, and make no electron density")
    run.add_argument("--symmetry", metavar="GROUP", help="impose a point group: Cn, Dn, T, O or I")
    run.add_argument(
        "--without",
        action="append",
        metavar="EFFECT",
        help="do not learn size, centre, background or directions; give several with commas",
    )
    run.add_argument(
        "--classes",
        default="auto",
        metavar="K",
        help="kinds or states of particle to sort the patterns into (default: auto)",
    )
    text = "modes of continuous motion to give each class; 0 holds the particles rigid (default: auto)"
    run.add_argument("--modes", default="auto", metavar="N", help=text)
    run.add_argument(
        "--reference",
        type=Path,
        action="append",
        metavar="FILE",
        help="a volume, run or structure whose patterns are to form a class; may be repeated",
    )
    run.add_argument("--start", type=Path, metavar="FILE", help="a volume, run or structure to begin from, blurred")
    run.add_argument(
        "--assembly",
        nargs="?",
        const="",
        metavar="NAME",
        help="of a reference or a start that is a structure, use the first biological assembly, or this one",
    )
    text = "the particle's mass, which gives fluences in photons/µm² and the density in electrons/Å³"
    run.add_argument("--mass-kda", type=number, metavar="KDA", help=text)
    run.add_argument("--keep", metavar="LIST", help="if INPUT is a folder of 2D classes: those to use, as in 0,2,5-8")
    text = 'if INPUT is a finished run: the patterns to use, as in "size > 1.01 and class == 0"'
    run.add_argument("--select", metavar="CONDITION", help=text)
    run.add_argument("--overwrite", action="store_true", help="replace a result that is in the folder")
    add = run.add_argument_group("while the patterns arrive").add_argument
    add("--follow", action="store_true", help="keep up with a folder, a quoted glob, or a config whose list grows")
    add("--idle", type=number, metavar="SECONDS", help="with --follow, end once no file has changed for so long")
    cluster.add_flags(run)
    inputs.add_flags(run)
    paper.add_flags(run)


def _run(options: Namespace) -> str:
    from semc_dask.api.outputs import REPORT
    from semc_dask.api.reference_files import ReferenceFiles
    from semc_dask.api.run import carry_out
    from semc_dask.cluster.local import ClusterOptions
    from semc_dask.reconstruct.settings import Settings

    settings = Settings.checked(
        options.seed,
        options.max_bandlimit,
        not options.no_refine,
        not options.no_halves,
        options.symmetry,
        paper.settings(options),
        options.shells,
        options.without or (),
        options.classes,
    )
    settings = settings.with_mass(options.mass_kda).with_modes(options.modes)
    if options.idle is not None and not options.follow:
        raise InputError("--idle", "was given without --follow", "Add that, or leave this out")
    if options.follow and options.keep is not None:
        raise InputError("--keep", "chooses among patterns that are there already", "Leave out --keep or --follow")
    if options.select is not None and (options.follow or options.keep is not None):
        raise InputError("--select", "chooses among the patterns of a finished run", "Leave out --follow and --keep")
    if options.follow and options.start:
        raise InputError("--start", "is for patterns that are there already", "Leave out --start or --follow")
    if text := cluster.dry_run(options):
        return text
    source, kept = parse_input(options.input), None
    asked: dict[str, object] = {"command": options.command_line}
    if options.keep is not None:
        from semc_dask.api.classifying import chosen

        if isinstance(source, tuple):
            raise InputError("--keep", "was given with several inputs", "Give the one folder of 2D classes")
        source, kept, asked["kept"] = chosen(source, options.keep)
    flags, output, phased = inputs.input_options(options), options.output, not options.no_phase
    known = ReferenceFiles(tuple(options.reference or ()), options.assembly, options.start)
    where = ClusterOptions(cluster.connection(options), options.workers, bool(options.cluster or options.scheduler))
    if options.follow:
        from semc_dask.api.following import entry

        request = entry.Request(
            source, flags, output, settings, where, phased, [], options.idle, None, options.command_line
        )
        result = entry.carry_out(request, known, options.overwrite)
    else:
        result = carry_out(
            source, flags, output, settings, where, options.overwrite, phased, known, kept, asked, options.select
        )
    summary = result.summary()
    lines = [summary["headline"], f"Volume: {result.path}", *phase.described(summary, result.path.parent)]
    lines += [summary[key]["advice"] for key in ("quadrants", "beam_centre") if summary.get(key)]
    if fluence := (summary.get("absolute") or {}).get("mean_fluence_per_um2"):
        lines.append(f"The mean fluence is {fluence:.2g} photons/µm².")
    if len(classes := summary.get("classes", ())) > 1:
        lines[:1] = [
            f"Class {k}, {each['share']:.0%} of the patterns: {each['headline']}" for k, each in enumerate(classes)
        ]
    if (report := result.path.with_name(REPORT)).is_file():
        lines.append(f"Report: {report}")
    return "\n".join(lines)
