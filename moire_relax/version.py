"""The release number, which files record and the build reads."""

__version__ = "0.4.0"
