"""A relaxed field, and what is derived from it."""
