"""Simulated patterns, made by Dask tasks a little ahead of their reader."""

from collections import OrderedDict
from collections.abc import Iterator
from uuid import uuid4

import numpy as np
from distributed import Client, Future

from semc_dask.data.photons import Photons
from semc_dask.runtime.threads import one_blas_thread
from semc_dask.simulate.patterns import Experiment
from semc_dask.simulate.shots import Shots

_SPARE_SLABS = 16
"""The import samples a few places before it reads them all, and these need not be made twice."""


def _generator(seed: int, slab: int) -> np.random.Generator:
    return np.random.default_rng([seed, slab])


@one_blas_thread
def _record(experiment: Experiment, seed: int, slab: int) -> Photons:
    return experiment.record(experiment.slab_patterns, _generator(seed, slab))[0]


@one_blas_thread
def _prepared(experiment: Experiment) -> Experiment:
    """With its table of intensities, which all tasks then share."""
    experiment.expected(np.ones((1, 4)))
    return experiment


@one_blas_thread
def _truth(experiment: Experiment) -> np.ndarray:
    return np.stack([experiment.truth(number) for number in range(len(experiment.classes))])


@one_blas_thread
def _true_states(experiment: Experiment) -> dict[tuple[float, float], np.ndarray]:
    return {place: experiment.truth(0, *place) for place in experiment.true_states}


class PatternStream:
    """A pattern depends only on the experiment, the seed and its number, so any range can be read at any time."""

    def __init__(self, client: Client, experiment: Experiment, n_patterns: int, seed: int) -> None:
        self._client, self._experiment, self._n_patterns, self._seed = client, experiment, n_patterns, seed
        self._token, self._n_slabs = uuid4().hex, -(-n_patterns // experiment.slab_patterns)
        self._shared = client.submit(_prepared, experiment, key=f"intensity-{self._token}")
        self._n_ahead, self._next = 2 * max(sum(client.nthreads().values()), 1), 0
        self._slabs: OrderedDict[int, Future] = OrderedDict()

    def _slab(self, slab: int) -> Future:
        if slab not in self._slabs:
            # A key is never used twice, since its last task may still be on its way out.
            key = (f"simulate-{self._token}", slab, uuid4().hex)
            self._slabs[slab] = self._client.submit(_record, self._shared, self._seed, slab, key=key)
        self._slabs.move_to_end(slab)
        return self._slabs[slab]

    def truth(self) -> np.ndarray:
        """`Experiment.truth` of each class: (class, qx, qy, qz)."""
        return self._client.submit(_truth, self._shared, key=f"truth-{uuid4().hex}").result()

    def true_states(self) -> dict[tuple[float, float], np.ndarray]:
        """The first particle's cube for each state and strain of `Experiment.true_states`."""
        return self._client.submit(_true_states, self._shared, key=f"truth-{uuid4().hex}").result()

    def read(self, first: int, stop: int) -> Photons:
        """The patterns from `first` up to `stop`, for one thread at a time."""
        size, stop = self._experiment.slab_patterns, min(stop, self._n_patterns)
        low, high = int(first) // size, -(-int(stop) // size)
        needed = [self._slab(slab) for slab in range(low, high)]
        if first == self._next:
            for slab in range(high, min(high + self._n_ahead, self._n_slabs)):
                self._slab(slab)
        self._next = stop
        while len(self._slabs) > self._n_ahead + _SPARE_SLABS:
            self._slabs.popitem(last=False)
        return Photons.joined(self._client.gather(needed)).view(first - low * size, stop - low * size)

    def parts(self) -> Iterator[Photons]:
        """All patterns, a slab at a time."""
        size = self._experiment.slab_patterns
        return (self.read(first, first + size) for first in range(0, self._n_patterns, size))

    def shots(self) -> Iterator[Shots]:
        """The true values of each slab. The last slab runs past the last pattern."""
        experiment = self._experiment
        return (experiment.shots(experiment.slab_patterns, _generator(self._seed, s)) for s in range(self._n_slabs))
