"""Scores of a finished volume, and plans for an experiment."""
