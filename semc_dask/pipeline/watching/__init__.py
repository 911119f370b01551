"""Showing a run as it goes: the status file, the log file and the dashboard."""
