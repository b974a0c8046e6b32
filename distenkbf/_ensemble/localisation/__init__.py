"""Where states and readings lie, and how far a reading reaches."""
