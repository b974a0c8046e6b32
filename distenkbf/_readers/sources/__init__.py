"""Each kind of file or object into raw columns."""
