"""The variables of a Dataset as blocks of flat columns, with gaps masked and bad values counted."""
