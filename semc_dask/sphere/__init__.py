"""Harmonics, rotations and correlation on the sphere and on SO(3)."""
