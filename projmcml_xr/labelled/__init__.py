"""From labelled data to blocks of rows and back: formulas, coordinates, graphs, checks and files."""
