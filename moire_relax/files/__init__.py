"""Reading and writing. Units are converted here and nowhere else."""
