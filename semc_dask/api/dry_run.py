"""What a run would submit, and the memory that it would need."""

from pathlib import Path

from semc_dask.api.folder import STORE
from semc_dask.api.inputs import open_input
from semc_dask.cluster import limits
from semc_dask.cluster.batch.cluster_file import Recipe
from semc_dask.cluster.batch.submitting import environment_notes, example_job
from semc_dask.cluster.memory import GIB, driver_bytes, local_bytes, local_worker_bytes, worker_bytes
from semc_dask.formats.options import InputOptions
from semc_dask.preprocess.binning import coarsened
from semc_dask.runtime.paths import Input
from semc_dask.runtime.progress import counted
from semc_dask.store.reading import Store


def _local_lines(cube_size: int, n_patterns: int, n_cores: int | None) -> list[str]:
    allowed, memory = limits.core_limit(), limits.memory_limit()
    fitting = limits.usable_cores(cube_size, n_patterns)
    cores = n_cores or fitting
    needed = local_bytes(cube_size, n_patterns, cores)
    lines = [
        f"  workers on {counted(cores, 'core')}: {local_worker_bytes(cube_size, cores) / GIB:.1f} GiB",
        f"  together, less what they share: {needed / GIB:.1f} GiB; {memory.in_gib()}",
    ]
    if local_bytes(cube_size, n_patterns, 1) > memory.amount:
        lines.append("That may be too little even for one core: ask for more memory, or use --cluster.")
    elif needed > memory.amount:
        lines.append(f"That may be too little: give --workers {fitting}, or ask for more memory.")
    elif not n_cores and cores < allowed.amount:
        lines.append(f"The run would use {cores} of {allowed.amount} cores, so as to stay within that.")
    if allowed.source != limits.MACHINE:
        lines.append(f"{allowed.source} allows {counted(allowed.amount, 'core')}.")
    return lines


def describe(
    source: Input, options: InputOptions | None, output: Path, recipe: Recipe | None, n_jobs: int, n_cores: int | None
) -> str:
    """A job's script, if there is a `recipe`, and then the estimates as comments. Nothing is written."""
    with open_input(source, options) as data:
        if isinstance(data, Store):
            detector, store, identity = data.pixels.detector, data.path, data.header.identity
        else:
            detector, store, identity = coarsened(data.detector), output / STORE, data.identity
        cube_size, n_patterns = detector.cube_size, data.n_patterns
    lines = [f"Estimated memory for {n_patterns:,} patterns and a volume of {cube_size} voxels a side:"]
    lines.append(f"  the driver: {driver_bytes(cube_size, n_patterns) / GIB:.1f} GiB")
    if recipe is None:
        return "\n".join(lines + _local_lines(cube_size, n_patterns, n_cores))
    job = example_job(recipe, output, store, identity)
    needed = job.worker_processes * worker_bytes(cube_size, job.worker_process_threads)
    lines.append(f"  each job: {needed / GIB:.1f} GiB; it asks for {job.worker_memory / GIB:.1f} GiB")
    if needed > job.worker_memory:
        lines.append("That may be too little: raise 'memory'.")
    lines += [" ".join(note.split()) for note in environment_notes(recipe, job)]
    lines.append(f"Nothing was submitted. The run would keep {counted(n_jobs, 'job')} like this in the queue.")
    return job.job_script() + "\n" + "\n".join(f"# {line}" for line in lines)
