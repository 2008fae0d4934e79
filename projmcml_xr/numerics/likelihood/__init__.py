"""The likelihood of the rows given every coefficient, as passes over blocks."""
