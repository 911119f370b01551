"""Particles, real or made up, and their patterns."""
