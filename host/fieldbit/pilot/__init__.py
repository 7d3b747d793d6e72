"""What a pilot's logs are for: `fit` and `replay`."""
