"""A run of the one loop: its tasks, its moves, and the classes that it ends with."""
