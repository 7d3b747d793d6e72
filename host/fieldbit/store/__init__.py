"""The database of decisions and references: SQLite or PostgreSQL, with Alembic migrations."""
