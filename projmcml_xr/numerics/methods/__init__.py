"""From that starting point to the maximum, by MCML, by Laplace or as the paper prints it."""
