"""The flags of `semc run` that say where the work runs."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from semc_dask.checks import check_whole, flag
from semc_dask.cli.inputs import input_options
from semc_dask.errors import InputError
from semc_dask.runtime.paths import parse_input

if TYPE_CHECKING:
    from semc_dask.cluster.local import Connect


def add_flags(parser: ArgumentParser, with_dry_run: bool = True) -> None:
    """Add them to a command."""
    add = parser.add_argument_group("where it runs").add_argument
    add("--workers", type=int, metavar="N", help="cores of this machine to use (default: all that are allowed)")
    add("--cluster", metavar="FILE.yaml", help="submit jobs as this dask-jobqueue file says; or slurm, pbs, lsf or sge")
    add("--jobs", type=int, metavar="N", help="with --cluster, how many jobs to keep going (default: 1)")
    add("--scheduler", metavar="ADDRESS", help="use a running Dask cluster, by its address or scheduler file")
    if with_dry_run:
        add("--dry-run", action="store_true", help="only print the job script and the estimated memory")


def _checked_jobs(options: Namespace) -> int:
    given = [flag(name) for name in ("workers", "cluster", "scheduler") if getattr(options, name) is not None]
    if len(given) > 1:
        remedy = "Give --workers for this machine, --cluster and --jobs for a queue, or --scheduler for a Dask cluster"
        raise InputError(given[0], f"was given together with {given[1]}", remedy)
    if options.jobs is not None and options.cluster is None:
        raise InputError(
            "--jobs", "was given without --cluster", "Add a cluster file, or use --workers on this machine"
        )
    for name in ("workers", "jobs"):
        if getattr(options, name) is not None:
            check_whole(flag(name), getattr(options, name), 1)
    return options.jobs or 1


def dry_run(options: Namespace) -> str | None:
    """What to print in place of running, if that is asked for."""
    if not options.dry_run:
        return None
    from semc_dask.api.dry_run import describe
    from semc_dask.cluster.batch.cluster_file import read_recipe

    n_jobs = _checked_jobs(options)
    recipe = None if options.cluster is None else read_recipe(options.cluster)
    return describe(parse_input(options.input), input_options(options), options.output, recipe, n_jobs, options.workers)


def connection(options: Namespace) -> "Connect":
    """Check the flags, and return what starts the cluster."""
    n_jobs = _checked_jobs(options)
    if options.cluster is not None:
        from semc_dask.cluster.batch.cluster_file import read_recipe
        from semc_dask.cluster.batch.submitting import submitting

        return submitting(read_recipe(options.cluster), n_jobs)
    if options.scheduler is not None:
        from semc_dask.cluster.existing import joining

        return joining(options.scheduler)
    from semc_dask.cluster.local import locally

    return locally(options.workers, processes=True)
