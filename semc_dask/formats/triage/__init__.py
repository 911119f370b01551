"""The folder that `semc triage` writes. See docs/reference/triage.md."""
