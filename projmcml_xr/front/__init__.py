"""What users touch: the accessor, the fit, plots and the command."""
