"""The two independent halves of the patterns: whether a run has them, and working on both at once."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, as_completed
from typing import TypeVar

import numpy as np

from semc_dask.constants.schedule import LEAST_PATTERNS
from semc_dask.reconstruct.settings import Settings
from semc_dask.store.reading import Store

T = TypeVar("T")
PARTS = {None: "all", 0: "half A", 1: "half B"}


def divide(store: Store, settings: Settings) -> tuple[Store, ...]:
    """The two halves, or the whole if they are turned off or the patterns are too few."""
    return store.halves() if settings.halves and store.n_passed >= LEAST_PATTERNS else (store,)


def checkpoint_name(store: Store, attempt: int = 0) -> str:
    """How the names of the checkpoints of one try at one half, or at the whole, begin."""
    return f"{'shifted-' * bool(store.shifts_voxels)}{PARTS[store.half].replace(' ', '-').lower()}-{attempt}"


def draw_seed(store: Store, settings: Settings, attempt: int = 0) -> int:
    """The seed of the shells of one try at one half, or at the whole."""
    return int(np.random.default_rng([settings.seed, list(PARTS).index(store.half), attempt]).integers(2**63))


def side_by_side(work: Callable[[Store], T], stores: Sequence[Store], at_once: bool) -> list[T]:
    """Each half waits for its own tasks in a thread of its own. The first failure is raised at once."""
    if not at_once:
        return [work(store) for store in stores]

    def carry_out(store: Store, future: Future) -> None:
        try:
            future.set_result(work(store))
        except BaseException as error:
            future.set_exception(error)

    futures: list[Future] = [Future() for _ in stores]
    for arguments in zip(stores, futures, strict=True):
        # A pool's threads would hold up the exit after Ctrl-C.
        threading.Thread(target=carry_out, args=arguments, daemon=True).start()
    for future in as_completed(futures):
        future.result()
    return [future.result() for future in futures]
