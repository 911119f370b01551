"""The inner loop's rate beside NumPy's float32 matrix product, on one core, for a finished run's model.

Only the multiply-adds of the loop's four matrix products count, as done and not as a naive method would
do them; its time includes the softmax. Prints JSON.
"""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import semc_dask
from semc_dask.constants.e_step import CUTOFF
from semc_dask.emc.e_step import grid_search, posterior
from semc_dask.emc.e_step.folded import Folded
from semc_dask.emc.e_step.grid_search import Expansion
from semc_dask.model.intensity import Intensity
from semc_dask.model.shell_model import ShellModel
from semc_dask.runtime.simd import LANES, aligned_zeros
from semc_dask.runtime.threads import one_blas_thread
from semc_dask.sphere.harmonics import resized
from semc_dask.store.reading import Store

BUDGET_PHOTONS = 100.0


def seconds(work: Callable[[], object]) -> float:
    started = time.thread_time()
    work()
    return time.thread_time() - started


def rates(store: Store, coefficients: np.ndarray) -> dict[str, float]:
    shells, photons = store.geometry.shells, store.patterns(np.arange(min(1000, store.header.n_patterns)))
    model = ShellModel(coefficients, store.geometry.shell_bandlimits, store.fluence_shape, BUDGET_PHOTONS)
    expansion = Expansion(model, shells)
    grid, likelihood = expansion.grid, expansion.likelihood
    slabs = list(expansion.slabs(Folded.of(shells, photons, model.bandlimit, model.fluence_shape)))
    work, sums = posterior.scratch(likelihood), (aligned_zeros(likelihood.log_rings.shape), aligned_zeros(grid.shape))
    tops, widths = np.zeros((2, len(photons)))

    def loop() -> int:
        return sum(posterior.back_project(likelihood, work, p, CUTOFF, *sums, tops[at], widths[at]) for at, p in slabs)

    per_direction = 4 * ((len(shells) - likelihood.first_shell).sum() + grid.n_angles * grid.n_orders)
    flops = 2 * LANES * per_direction * (len(photons) * len(work.scales) + loop())
    matrix = np.ones((round((flops / 2) ** (1 / 3)),) * 2, np.float32)
    # Turn and turn about, on equal work, so that a busy machine slows both alike.
    pairs = [(flops / seconds(loop), 2 * len(matrix) ** 3 / seconds(lambda: matrix @ matrix)) for _ in range(41)]
    ours, blas = np.array(pairs).T
    dropped = (
        grid_search.e_step(model, shells, photons, np.inf).log_likelihood
        - grid_search.e_step(model, shells, photons).log_likelihood
    )
    return {
        "gflops": np.median(ours) / 1e9,
        "blas_gflops": np.median(blas) / 1e9,
        "ratio": np.median(ours / blas),
        "dropped": dropped / len(photons),
    }


@one_blas_thread
def main(output: Path) -> None:
    store = Store.open(output / "patterns.zarr")
    on_rings = Intensity(*semc_dask.load_result(output).harmonics()).at(store.geometry.rings.radius_voxels)
    coefficients = store.geometry.on_shells(on_rings)
    print(json.dumps({bandlimit: rates(store, resized(coefficients, bandlimit)) for bandlimit in (7, 15, 23)}))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
