"""Absolute units, against closed forms."""

import numpy as np
import pytest

from semc_dask.analysis.absolute import find_scale
from semc_dask.api.references import Reference
from semc_dask.data.recording import Scatterer
from semc_dask.data.rings import Rings, ring_numbers
from semc_dask.model.absolute import ELECTRON_RADIUS_UM, count_hydrogens, measure_solid_angle_sr
from semc_dask.model.geometry import Geometry
from semc_dask.model.intensity import Intensity
from semc_dask.simulate.patterns import square_detector
from semc_dask.sphere import harmonics

VOXEL, DISTANCE, ELECTRONS, FLUENCE = 1e-3, 150, 4e5, 3e13


def test_the_solid_angles_of_all_pixels_add_up_to_that_of_the_square():
    detector, half = square_detector(61, DISTANCE, 0), 30.5
    whole = 4 * np.arcsin(half**2 / (half**2 + DISTANCE**2))
    # Polarisation takes about a per cent.
    assert measure_solid_angle_sr(detector) * detector.correction.sum() == pytest.approx(0.987 * whole, rel=0.005)


def test_hydrogens_are_added_only_where_they_are_lacking():
    valine = np.array([6] * 5 + [7, 8])
    assert count_hydrogens(valine, np.ones(7)) == pytest.approx(7.9)
    assert count_hydrogens(np.r_[valine, [1] * 9], np.ones(16)) == count_hydrogens(np.array([79]), np.ones(1)) == 0


def balls(q, size=1.0):
    """The mean |F|² of balls whose diameters lie about 150 Å."""
    phases = np.pi * np.outer(q + 1e-6, size * np.linspace(125, 175, 40))
    return (size**3 * ELECTRONS) ** 2 * ((3 * (np.sin(phases) - phases * np.cos(phases)) / phases**3) ** 2).mean(1)


@pytest.mark.parametrize(("beamstop", "has_profile"), [(3, True), (9, True), (3, False), (9, False)])
def test_the_fluence_follows_from_a_profile_or_from_a_mass(beamstop, has_profile):
    detector, size = square_detector(61, DISTANCE, beamstop), 1.06 if has_profile else 1.0
    unit = FLUENCE * ELECTRON_RADIUS_UM**2 * (angle := measure_solid_angle_sr(detector))
    expected = detector.correction * unit * balls(VOXEL * detector.radius_voxels, size)
    geometry = Geometry(Rings(detector, ring_numbers(detector, 1, 0), expected), 1 / (150 * VOXEL))
    radii = geometry.sphere_radii()
    intensity = Intensity(radii, harmonics.flat(len(radii), 3) * unit * balls(VOXEL * radii, size)[:, None, None])
    known = Scatterer(ELECTRONS, 2e-4, tuple(balls(2e-4 * np.arange(250)))) if has_profile else Scatterer(ELECTRONS)
    found = find_scale(intensity, geometry, 1000, known, VOXEL, angle)
    assert found["electrons"] == pytest.approx(ELECTRONS * size**3, rel=0.01)
    assert found["mean_fluence_per_um2"] == (pytest.approx(FLUENCE, rel=0.05) if has_profile or beamstop < 6 else None)


def test_a_crystals_water_is_not_counted(tmp_path):
    line = "HETATM    1 {0:<4} {1} A   {2}    {2:8.3f}   0.000   0.000  1.00  0.00          {0:>2}\n"
    (path := tmp_path / "wet.pdb").write_text(line.format("FE", " FE", 1) + line.format("O", "HOH", 5))
    assert Reference.read(path).count_electrons(None) == pytest.approx(26, abs=0.1)
