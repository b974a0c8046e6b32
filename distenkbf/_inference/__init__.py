"""Choosing a filter, and what is made of many passes: refinement, studies and estimates."""
