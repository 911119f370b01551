"""How E-steps and M-steps follow one another: annealing, rising bandlimits, and when to stop."""
