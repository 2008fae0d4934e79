"""Formulas: their allowed syntax, their transforms, and the columns and the response that they give."""
