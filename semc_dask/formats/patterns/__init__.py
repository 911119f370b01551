"""From a user's files to a `Source` of patterns; and the file of their 2D classes."""
