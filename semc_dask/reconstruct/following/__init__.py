"""A reconstruction that goes on as patterns arrive: its state, an update, a fresh start and the last pass."""
