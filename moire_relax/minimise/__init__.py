"""The minimiser that bilayers, stacks and bent layers share."""
