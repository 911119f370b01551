"""The inner loop, against the textbook's FFTs."""

import numpy as np
import pytest

from semc_dask.phasing.alignment import alignment, fsc, shifted
from semc_dask.phasing.maps import centred
from semc_dask.phasing.projections import ERROR_REDUCTION, Iterate, Patch, hio, packed_bounds, raar

SIZE, BETA = 19, 0.8
CORNER = np.array([-3, 2, -6])


def in_cell(values):
    return np.roll(np.pad(values, [(0, SIZE - n) for n in values.shape]), CORNER, (0, 1, 2))


def transform(cell):
    return np.fft.fftshift(np.fft.fftn(cell))


def plain_step(name, x, least, most, inside, ceiling=np.inf):
    factors = transform(x)
    fitted = np.fft.ifftn(np.fft.ifftshift(factors * np.clip(abs(factors), least, most) / abs(factors))).real
    if name == "hio":
        kept = inside & ((1 + BETA) * fitted > x)
        return np.where(kept, fitted, x - BETA * fitted), np.where(kept, fitted + (fitted - x) / BETA, 0)
    density = inside * np.clip(fitted if name == "er" else 2 * fitted - x, 0, ceiling)
    return density if name == "er" else BETA * (x + density - fitted) + (1 - BETA) * fitted, density


@pytest.mark.parametrize("names", [("er", "er"), ("hio", "hio"), ("raar", "raar"), ("hio", "raar"), ("raar", "er")])
def test_the_steps_are_those_of_the_plain_algorithms(rng, names):
    inside, start = rng.random((7, 9, 8)) < 0.8, rng.random((7, 9, 8))
    amplitudes = abs(transform(in_cell(rng.random(inside.shape))))
    free = amplitudes < np.quantile(amplitudes, 0.2)
    least, most = np.where(free, 0, amplitudes), np.where(free, 2 * amplitudes, amplitudes)
    iterate, x = Iterate(Patch(start, CORNER), SIZE, packed_bounds(least, most)), in_cell(start)
    for name in names:
        found = iterate.advance(
            Patch(inside, CORNER), {"er": ERROR_REDUCTION, "hio": hio(BETA), "raar": raar(BETA)}[name], 3
        )
        mean = 0
        for _ in range(3):
            x, density = plain_step(name, x, least, most, in_cell(inside))
            mean += density / 3
        np.testing.assert_allclose(in_cell(found.values), mean, atol=2e-3)


def test_a_ceiling_is_part_of_the_projection(rng):
    inside, start = rng.random((7, 9, 8)) < 0.8, rng.random((7, 9, 8))
    amplitudes = abs(transform(in_cell(rng.random(inside.shape))))
    iterate = Iterate(Patch(start, CORNER), SIZE, packed_bounds(amplitudes, amplitudes))
    x = in_cell(start)
    for _ in range(3):
        x, density = plain_step("raar", x, amplitudes, amplitudes, in_cell(inside), 0.5)
        found = iterate.advance(Patch(inside, CORNER), raar(BETA), 1, 0.5)
        np.testing.assert_allclose(in_cell(found.values), density, atol=2e-3)
    assert found.values.max() == 0.5


def test_error_reduction_never_raises_the_error(rng):
    amplitudes, inside = abs(transform(in_cell(rng.random((7, 7, 7))))), Patch(np.ones((7, 7, 7), bool), CORNER)
    iterate = Iterate(Patch(rng.random((7, 7, 7)), CORNER), SIZE, packed_bounds(amplitudes, amplitudes))
    errors = [
        np.linalg.norm(abs(iterate.advance(inside, ERROR_REDUCTION, 1).transform(SIZE)) - amplitudes) for _ in range(20)
    ]
    assert (np.diff(errors) < 0).all()


def test_a_patch_transforms_as_its_cell_does(rng):
    values = rng.random((5, 6, 7))
    np.testing.assert_allclose(Patch(values, CORNER).transform(SIZE), transform(in_cell(values)), atol=1e-3)


@pytest.mark.parametrize("hand", [np.asarray, np.conj])
def test_a_shift_and_a_change_of_hand_are_undone(rng, hand):
    fixed = transform(in_cell(rng.random((7, 7, 7)) ** 4))
    moving = shifted(hand(fixed), np.array([2.3, -7.6, 0.45]))
    assert fsc(moving, fixed)[1:].mean() < 0.3
    assert fsc(alignment(moving, fixed, np.ones(fixed.shape))(moving), fixed).min() > 0.999


def test_a_particle_across_the_edge_of_the_cell_is_brought_to_the_origin():
    blob = np.exp(-np.square(np.indices((9, 9, 9)) - 4).sum(0) / 4)
    np.testing.assert_allclose(centred(Patch(blob, np.array([5, -13, 0])).transform(SIZE)).imag, 0, atol=0.02)
