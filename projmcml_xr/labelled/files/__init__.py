"""Reading data, and writing and storing results so that nothing is lost."""
