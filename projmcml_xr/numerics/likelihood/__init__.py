"""The likelihood on a frame: passes over rows, their quadratic expansion, and what it leaves over."""
