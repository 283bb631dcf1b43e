"""What a transport experiment measures: Fermi contours, resistivities and Landau fans.

Users reach this folder through the methods of a Hamiltonian, in bands/conduction.py. It has two
halves, which share only the band models.

The semiclassical half works on the mesh of bands/mesh.py:

- sea.py refines that mesh until a band's slopes are known, and finds the Fermi level on it.
- saddles.py finds the van Hove points, and orbits.py follows the lines of one energy.
- contours.py gives those lines to users, and chambers.py turns them into a conductivity.
- boltzmann.py does so for many fillings and fields, with errors, and breakdown.py warns where
  electrons would tunnel between orbits.
- overview.py gathers all of these for the command and its picture.

The quantum half writes a model's tables on Landau levels. hofstadter.py solves one flux, and says
how the other files divide that work. fan.py has what many fluxes need.

tables.py writes the CSV files and the records for JSON of both halves.

Start with chambers.py for the first half, and with hofstadter.py for the second.
"""
