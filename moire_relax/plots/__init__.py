"""Pictures, drawn with matplotlib, which is loaded on use."""
