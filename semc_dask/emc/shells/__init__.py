"""Joining shells that were reconstructed independently."""
