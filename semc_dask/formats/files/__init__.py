"""Finding and opening files of any format: text and HDF5, their links, and the limits on their size."""
