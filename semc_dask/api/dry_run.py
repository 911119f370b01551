"""What a run would submit, and the memory that it would need."""

from pathlib import Path

from dask.system import CPU_COUNT

from semc_dask.api.folder import STORE
from semc_dask.api.inputs import open_input
from semc_dask.cluster.batch.cluster_file import Recipe
from semc_dask.cluster.batch.submitting import environment_notes, example_job
from semc_dask.cluster.local import THREADS_PER_PROCESS
from semc_dask.cluster.memory import GIB, driver_bytes, worker_bytes
from semc_dask.formats.options import InputOptions
from semc_dask.preprocess.binning import coarsened
from semc_dask.runtime.progress import counted
from semc_dask.store.reading import Store


def describe(
    source: Path, options: InputOptions | None, output: Path, recipe: Recipe | None, n_jobs: int, n_cores: int | None
) -> str:
    """A job's script, if there is a `recipe`, and then the estimates as comments. Nothing is written."""
    with open_input(source, options) as data:
        if isinstance(data, Store):
            detector, store, identity = data.pixels.detector, data.path, data.header.identity
        else:
            detector, store, identity = coarsened(data.detector), output / STORE, data.identity
        driver, n_patterns = driver_bytes(detector, data.n_patterns), data.n_patterns
    lines = [f"Estimated memory for {n_patterns:,} patterns and a volume of {detector.cube_size} voxels a side:"]
    lines.append(f"  the driver: {driver / GIB:.1f} GiB")
    if recipe is None:
        cores = n_cores or CPU_COUNT
        processes = -(-cores // THREADS_PER_PROCESS)
        needed = processes * worker_bytes(detector, -(-cores // processes))
        return "\n".join([*lines, f"  workers on {counted(cores, 'core')}: {needed / GIB:.1f} GiB"])
    job = example_job(recipe, output, store, identity)
    needed = job.worker_processes * worker_bytes(detector, job.worker_process_threads)
    lines.append(f"  each job: {needed / GIB:.1f} GiB; it asks for {job.worker_memory / GIB:.1f} GiB")
    if needed > job.worker_memory:
        lines.append("That may be too little: raise 'memory'.")
    lines += [" ".join(note.split()) for note in environment_notes(recipe, job)]
    lines.append(f"Nothing was submitted. The run would keep {counted(n_jobs, 'job')} like this in the queue.")
    return job.job_script() + "\n" + "\n".join(f"# {line}" for line in lines)
