"""Ranks, the group-by-member layout and its collectives. The only place that imports MPI."""
