"""Dates, clock times and units into the model's time."""
