import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from semc_dask.data.photons import Photons
from semc_dask.data.rings import Rings, ring_numbers
from tests.plain import dense

frames = arrays(
    np.int64, array_shapes(min_dims=2, max_dims=2, max_side=9), elements=st.sampled_from([0, 0, 1, 2, 2**31 - 1])
)


@given(frames, st.integers(1, 4))
def test_splitting_by_pixel_and_adding_again(counts, n_groups):
    groups = np.arange(counts.shape[1], dtype=np.int32) % n_groups
    parts = Photons.from_dense(counts).split(groups, n_groups)
    for group, part in enumerate(parts):
        np.testing.assert_array_equal(dense(part, len(groups)), counts * (groups == group))
    np.testing.assert_array_equal(dense(Photons.added(parts), len(groups)), counts)


@given(frames)
def test_taking_joining_and_summing(counts):
    photons, n_pixels = Photons.from_dense(counts), counts.shape[1]
    order, odd = np.arange(len(counts))[::-2], np.arange(n_pixels) % 2 == 1
    np.testing.assert_array_equal(
        dense(Photons.joined([photons.take(order), photons]), n_pixels), [*counts[order], *counts]
    )
    np.testing.assert_array_equal(photons.totals(odd), counts @ odd)
    np.testing.assert_array_equal(photons.powder(n_pixels), counts.sum(0))


def test_ring_harmonics_match_their_definition(simulation):
    detector, photons = simulation.experiment.detector, simulation.photons.take(np.arange(5))
    rings = Rings(detector, ring_numbers(detector, 2, 0), detector.correction)
    terms = (rings.ring_of[:, None] == np.arange(len(rings)))[:, :, None] * np.exp(
        -1j * detector.azimuth_rad[:, None, None] * np.arange(19)
    )
    found = rings.harmonics(photons, 19)[..., :19]
    np.testing.assert_allclose(
        found[:, 0] - 1j * found[:, 1], np.tensordot(dense(photons, len(detector)), terms, 1), atol=1e-3
    )
    np.testing.assert_allclose(rings.exposure(19), np.tensordot(detector.correction, terms, 1), atol=1e-3)
