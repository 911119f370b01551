"""What every step needs of the machine: compiled kernels, threads, safe writes and the log."""
