"""Choosing a field's basis and its rank, by fitting the model on trial bases."""
