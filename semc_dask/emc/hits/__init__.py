"""Sorting hits by one E-step, against a particle that is known."""
