"""``python -m projmcml_xr``, the same as the command ``projmcml``."""

from .front.command.running import main

if __name__ == "__main__":
    raise SystemExit(main())
