"""What the page needs beyond the public routes. None of it is an interface for other programs."""
