"""Finite samples: regions that are pinned where they were imaged, and flakes."""
