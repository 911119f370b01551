"""Jobs that a run submits to a batch system."""
