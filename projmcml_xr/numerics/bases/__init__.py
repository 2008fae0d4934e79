"""Functions of rows, whose coefficients a term has: of sites, grids, areas, levels and covariates."""
