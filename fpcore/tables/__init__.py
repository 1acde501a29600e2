"""From files, data frames, formulas and coordinates to arrays."""
