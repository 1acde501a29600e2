"""y = Xβ + a region effect + a spatial field + noise, with parameters that may differ by region.

This is equation 5 of Chan-Golston, Banerjee and Handcock (2020).
"""
