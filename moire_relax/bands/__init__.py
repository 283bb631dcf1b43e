"""Electronic bands of relaxed, strained layers."""
