"""What a deployment would do: `evaluate`, `sweep` and `place`."""
