"""The client side of a running service: its address, and requests with the operator's token."""
