"""Takes readings and references into the store, whether they come by a post or by a command."""
