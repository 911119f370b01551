"""What can be done before any pattern is oriented: the survey, binning and first estimates."""
