"""Where the pixels are, and what CXI, NeXus and simulators' files say of that and of the beam."""
