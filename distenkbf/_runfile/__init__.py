"""Run files into experiments."""
