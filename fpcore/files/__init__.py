"""Tables and fits on disk: reading, writing, and reading in parts."""
