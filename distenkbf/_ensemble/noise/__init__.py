"""The model's noise and the readings' errors: their draws, and the maps that apply them."""
