"""Scripts that measure zobench itself. Not installed with the package."""
