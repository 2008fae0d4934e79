"""From a model to its maximum likelihood: by Monte Carlo, by Laplace, or as Park and Haran print it."""
