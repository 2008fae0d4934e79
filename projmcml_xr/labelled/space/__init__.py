"""Where the rows lie: coordinates as points, and labels as the areas of a graph."""
