"""The HTTP routes. Each parses a request, calls one function and answers."""
