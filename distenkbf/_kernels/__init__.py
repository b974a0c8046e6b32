"""Compiled noise, moments and updates. Ensembles are (group, row, member), C-ordered."""
