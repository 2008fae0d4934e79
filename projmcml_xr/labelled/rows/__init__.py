"""From a table, a formula and a space to checked rows, and the recipe that repeats this on new data."""
