"""An adhesion model from a scan of energy against shift."""
