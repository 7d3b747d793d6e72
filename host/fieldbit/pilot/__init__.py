"""The commands that use logs: `inspect`, `fit` and `replay`."""
