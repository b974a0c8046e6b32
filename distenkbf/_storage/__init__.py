"""Results and checkpoints. The only place that writes HDF5."""
