"""What was measured: the detector, the photons, and the table of patterns."""
