"""The reconstruction itself: arrays in, arrays out."""
