"""Showing a run as it goes: the status file, the log file and what the dashboard is told."""
