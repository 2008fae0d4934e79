"""The command ``projmcml``. It starts in `projmcml_entry`, and does its work in `actions`."""
