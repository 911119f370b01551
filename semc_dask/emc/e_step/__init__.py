"""The E-step: each pattern's posterior, given the model, and the sums that follow from it."""
