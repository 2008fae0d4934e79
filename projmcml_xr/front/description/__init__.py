"""What a fit says of itself: its options, parameters, tables, warnings and summary."""
