"""What the commands and the service keep in a deployment's folder: keys, offers and alerts."""
