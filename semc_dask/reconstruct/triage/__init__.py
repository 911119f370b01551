"""The two steps of a triage: finding the hits of a run, and sorting them."""
