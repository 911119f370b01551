"""How the user gave the beam centre, and so how a correction to it is worded. Stores hold these values."""

CONFIG, DETECTOR_FILE, GEOM, FLAG, OTHER = "config", "detector file", "geom", "flag", ""
