"""One entry point for each command. They join the inputs, the reconstruction, the cluster and the outputs."""
