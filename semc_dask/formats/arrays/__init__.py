"""Arrays in a user's files: stacks of frames and their photon counts, masks, and values for each pixel or frame."""
