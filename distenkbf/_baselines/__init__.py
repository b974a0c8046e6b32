"""Filters to compare with: Kalman, 3DVar, bootstrap, feedback, grid and multiscale."""
