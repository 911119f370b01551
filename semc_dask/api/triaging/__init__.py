"""`semc triage`: from whole runs to their hits, sorted. `entry.py` is the way in."""
