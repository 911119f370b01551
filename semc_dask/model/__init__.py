"""The model of the data: its equation, its priors and the intensity."""
