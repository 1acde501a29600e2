"""The model y = Xβ + a region effect + a spatial field + noise, in arrays.

This is equation 5 of Chan-Golston, Banerjee and Handcock (2020). θ stands for the covariance
parameters, which may differ by region, δ² for the variance of the region effects, and Z for the
matrix of region indicators. The sample has n units, p coefficients and m regions.
"""
