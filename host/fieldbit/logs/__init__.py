"""From users' logs to windows of readings."""
