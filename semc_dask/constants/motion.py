"""The numbers that decide how a particle's motion is found and shown."""

MOST_MODES = 3
"""How many coordinates a class may move along."""
