"""The `semc` command."""
