"""Scores of a finished volume."""
