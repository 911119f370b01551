"""The Zarr store of patterns."""
