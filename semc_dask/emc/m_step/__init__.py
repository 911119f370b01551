"""The M-step: the next model, given the sums of the E-step."""
