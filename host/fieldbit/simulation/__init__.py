"""Virtual fleets against a real service: `simulate` and `demo`."""
