import os
import platform
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from llvmlite import binding
from numba import njit

from semc_dask.runtime import simd
from semc_dask.runtime.simd import LANES, load, store


def mapped(function, *columns):
    @njit
    def kernel(a, b, out):
        for at in range(0, len(out), LANES):
            store(out, at, function(load(a, at), load(b, at)))

    out = np.empty(len(columns[0]), np.float32)
    kernel(*(np.float32(column) for column in (columns[0], columns[-1])), out)
    return out


def test_exp():
    x = np.linspace(-39, 0, 4096, dtype=np.float32)
    exp = njit(lambda a, b: simd.exp(a))
    np.testing.assert_allclose(mapped(exp, x), np.exp(x), rtol=1e-5)
    assert (mapped(exp, np.tile([-1e30, -np.inf], 8)) < 1e-17).all()


def test_log():
    x = np.geomspace(1e-20, 1e20, 4096, dtype=np.float32)
    np.testing.assert_allclose(mapped(njit(lambda a, b: simd.log(a)), x), np.log(x), atol=1e-5)


def test_arctan2(rng):
    y, x = rng.normal(size=(2, 4096))
    y[:4], x[:4] = [0, 0, 1, -1], [1, -1, 0, 0]
    np.testing.assert_allclose(mapped(simd.arctan2, y, x), np.arctan2(y, x), atol=1e-4)


def test_gather_and_sums(rng):
    @njit
    def kernel(table, places):
        first, second = simd.gather_pairs(table, load(places, 0))
        return simd.total(first), simd.highest(second)

    table, places = rng.normal(size=100).astype(np.float32), rng.integers(99, size=LANES, dtype=np.int32)
    assert kernel(table, places) == pytest.approx((table[places].sum(), table[places + 1].max()), abs=1e-5)


def test_eight_neighbours_are_gathered_for_each_lane(rng):
    @njit
    def kernel(table, places, out):
        for row, vector in enumerate(simd.gather_eights(table, load(places, 0))):
            simd.store(out, row * LANES, vector)

    table, places = rng.normal(size=100).astype(np.float32), rng.integers(93, size=LANES, dtype=np.int32)
    kernel(table, places, out := np.zeros((8, LANES), np.float32))
    np.testing.assert_array_equal(out, table[places + np.arange(8)[:, None]])


def test_zeros_are_aligned():
    assert all(simd.aligned_zeros((size, 3)).ctypes.data % 64 == 0 for size in range(1, 9))


needs_avx2 = pytest.mark.skipif(
    platform.machine() != "x86_64" or "+avx2" not in binding.get_host_cpu_features().flatten(),
    reason="this CPU has no AVX2",
)

GENERATED = """
import numpy as np
from numba import njit
from semc_dask.emc.e_step import posterior
kernel = njit(lambda out, a, b, n: posterior._multiply(out, (0, n, 16), a, (0, n, 1), b, (0, 32, 16), 4, n, False))
kernel(*np.zeros((3, 4096), np.float32), 32)
print(kernel.inspect_asm(kernel.signatures[0]))
"""


def as_haswell(*arguments):
    features = "+sse2,+sse3,+ssse3,+sse4.1,+sse4.2,+avx,+avx2,+fma,+bmi,+bmi2"
    environment = os.environ | {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": features}
    root = Path(__file__).parents[2]
    return subprocess.run([sys.executable, *arguments], env=environment, cwd=root, capture_output=True, text=True)


@pytest.mark.depends_on_cpu
@needs_avx2
def test_the_matrix_product_compiles_to_packed_multiply_adds():
    code = as_haswell("-c", GENERATED).stdout
    assert len(re.findall(r"vfmadd\d+ps.*%ymm", code)) >= 8
    assert "zmm" not in code


@pytest.mark.slow
@pytest.mark.depends_on_cpu
@needs_avx2
@pytest.mark.skipif(LANES == 8, reason="the other tests already run on vectors of this width")
def test_kernels_are_right_with_only_avx2():
    files = [
        f"tests/{name}.py"
        for name in ("runtime/test_simd", "emc/test_grid_search", "emc/test_local_search", "model/test_cube")
    ]
    run = as_haswell("-m", "pytest", "-q", "-p", "no:cacheprovider", "-k", "not avx2 and not packed", *files)
    assert run.returncode == 0, run.stdout
