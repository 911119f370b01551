"""Giving each pattern of a nearly symmetric particle the right one of the mates of its orientation."""
