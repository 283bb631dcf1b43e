"""Small motions about a relaxed bilayer: its phonons, and its stability to longer periods."""
