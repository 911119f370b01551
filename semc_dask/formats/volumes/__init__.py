"""Files that hold a 3D intensity: a run's result, its exports, a simulation's truth, and other programs' volumes."""
