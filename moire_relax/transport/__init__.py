"""What a transport experiment measures: Fermi contours, resistivities and Landau fans."""
