"""The energy functional: the one place where the physics is evaluated."""
