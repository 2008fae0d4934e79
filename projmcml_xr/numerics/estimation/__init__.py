"""From a model to the maximum of its likelihood: by Monte Carlo, by Laplace, or as Park and Haran print it."""
