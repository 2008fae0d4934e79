"""From a starting point to the maximum: by MCML, by Laplace, or as Park and Haran print it."""
