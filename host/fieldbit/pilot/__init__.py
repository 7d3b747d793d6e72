"""What logs are for: `inspect`, `fit` and `replay`."""
