"""Spatial generalized linear mixed models for xarray."""
