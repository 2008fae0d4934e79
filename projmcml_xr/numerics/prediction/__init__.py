"""The fitted surface, and all that is drawn from it: maps, totals, residuals and scores."""
