"""Interchangeable strategies that turn a model and a geometry into a RelaxationResult."""
