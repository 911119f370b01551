"""Telling the patterns of a mixture apart."""
