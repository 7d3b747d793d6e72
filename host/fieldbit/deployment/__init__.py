"""A deployment's folder: its model, sites, secrets, and the examples to start from."""
