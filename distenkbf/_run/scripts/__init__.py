"""The scripts of whole runs: a refined hybrid's, its one pass, and every other method's."""
