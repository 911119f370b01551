"""Estimates of a run's memory, for sizing jobs. They err on the high side of docs/method/performance.md."""

from semc_dask.data.detector import Detector

GIB = 1 << 30


def _cube_bytes(detector: Detector) -> int:
    return 4 * detector.cube_size**3


def worker_bytes(detector: Detector, n_threads: int) -> float:
    """Of one process: the libraries and the blocks that it keeps, each thread's task, and a volume with its copy."""
    return (0.6 + 0.2 * n_threads) * GIB + 2 * min(n_threads, 2) * _cube_bytes(detector)


def driver_bytes(detector: Detector, n_patterns: int) -> float:
    """The libraries and the import, six volumes, and a few copies of what is found for each pattern."""
    return GIB + 6 * _cube_bytes(detector) + 200 * n_patterns
