"""Choosing how finely to hold each field, and its covariance, by fitting the model on trial bases."""
