"""Data files and in-memory tables, as people have them, into validated `Data`."""
