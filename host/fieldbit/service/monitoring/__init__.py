"""The state of the fleet, of the model's fit and of the service itself."""
