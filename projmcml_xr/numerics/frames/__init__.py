"""The frame: one orthonormal set of functions F that carries the field at every range."""
