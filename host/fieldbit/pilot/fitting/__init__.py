"""`fieldbit fit`: from logs with a truth column to a whole deployment."""
