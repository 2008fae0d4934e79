"""The command ``projmcml``. It starts in `running`, and does its work in `actions`."""
