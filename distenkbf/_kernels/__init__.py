"""How compiled code is written here, and its building blocks. None of it knows of a filter."""
