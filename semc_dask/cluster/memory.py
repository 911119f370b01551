"""Estimates of a run's memory, for sizing jobs. They err on the high side of docs/method/performance.md.

`cube_size` is the side of the volume in voxels.
"""

GIB = 1 << 30
THREADS_PER_PROCESS = 8
_PROCESS_BYTES = 0.6 * GIB
"""The libraries, and the blocks that a process keeps."""


def _cube_bytes(cube_size: int) -> int:
    return 4 * cube_size**3


def worker_bytes(cube_size: int, n_threads: int) -> float:
    """Of one process: what any takes, each thread's task, and a volume with its copy."""
    return _PROCESS_BYTES + 0.2 * n_threads * GIB + 2 * min(n_threads, 2) * _cube_bytes(cube_size)


def driver_bytes(cube_size: int, n_patterns: int) -> float:
    """The libraries and the import, six volumes, and a few copies of what is found for each pattern."""
    return GIB + 6 * _cube_bytes(cube_size) + 200 * n_patterns


def local_worker_bytes(cube_size: int, n_cores: int) -> float:
    """Of all the worker processes among which one machine's cores are dealt."""
    n_processes = -(-n_cores // THREADS_PER_PROCESS)
    return sum(worker_bytes(cube_size, len(range(index, n_cores, n_processes))) for index in range(n_processes))


def local_bytes(cube_size: int, n_patterns: int, n_cores: int) -> float:
    """Of the driver and its workers on one machine. A few cores are threads of the driver's own process."""
    shared = _PROCESS_BYTES if n_cores <= THREADS_PER_PROCESS else 0
    return driver_bytes(cube_size, n_patterns) + local_worker_bytes(cube_size, n_cores) - shared
