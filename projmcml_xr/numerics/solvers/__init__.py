"""The normal law of the random coefficients when the likelihood is quadratic in them."""
