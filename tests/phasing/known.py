"""Intensities whose densities are known."""

import numpy as np

from semc_dask.phasing.compare import Map, compare_densities
from semc_dask.phasing.options import Options
from semc_dask.phasing.problem import Problem
from semc_dask.phasing.sampling import Cube, radii
from semc_dask.reconstruct.density import retrieve
from semc_dask.reconstruct.executor import InlineExecutor
from semc_dask.simulate.particles import built_in

DIAMETER_ANGSTROM = 100.0
LUMP = built_in("lump")


class NoCheckpoints:
    def load(self, name):
        return None

    def save(self, *arguments):
        pass


def cube(particle=LUMP, fringe=4.0, half_size=20, hole=0.6):
    """NaN in a central hole of so many fringes, and in the corners."""
    reach = radii(2 * half_size + 1)
    return np.where((reach >= hole * fringe) & (reach <= half_size), particle.intensity(fringe, half_size), np.nan)


def phased(values, *halves, fringe=4.0, options=None, **facts):
    whole, *halves = (Cube(each, len(each) // 2) for each in (values, *halves))
    problem = Problem(whole=whole, halves=tuple(halves), voxel_per_angstrom=1 / (fringe * DIAMETER_ANGSTROM), **facts)
    return retrieve(InlineExecutor(pickled=True), NoCheckpoints(), problem, options or Options(starts=4))


def true_map(particle=LUMP, diameter_angstrom=DIAMETER_ANGSTROM):
    positions = diameter_angstrom * particle.positions
    return Map.of_atoms(positions, np.ones(len(positions)), diameter_angstrom / 40)


def agreement(density, entry, particle=LUMP, diameter_angstrom=DIAMETER_ANGSTROM):
    found = Map(density, entry["voxel_angstrom"])
    return compare_densities(found, true_map(particle, diameter_angstrom), entry["band_limit_angstrom"])
