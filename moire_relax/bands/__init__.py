"""Electronic bands of relaxed, strained layers, on the plane waves of one valley.

A band model turns a relaxed result into levels in five steps:

1. A ``Valley`` (valley.py) is the basis. It knows where each layer's cone lies, which plane waves
   the cutoff Λ keeps at a given k, and the real-space grid on which harmonics are taken.
2. The model writes its physics on that valley as ``Tables``: for each pair of coupled layers, the
   Fourier harmonics of H as polynomials in the momentum. Tables do not depend on k, and every
   term of a model is one more summand in them. So is each of a user's own ``terms`` (terms.py).
3. ``Couplings`` (couplings.py) evaluates the tables at any k, which gives H(k), its derivatives
   and its levels. At small twist its subclass ``Condensed`` (condensation.py) gives the same
   levels from one factorisation.
4. ``Patches`` (patches.py) is where every mesh, path and search gets its levels and states. It
   takes them from one diagonalisation for each ``Patch`` of the zone (patch.py), or else from the
   couplings, and remembers them.
5. ``Levels`` (levels.py) and ``Hamiltonian`` (hamiltonian.py) own these four, check the user's
   arguments, and offer all that follows from the levels and from the states.

The models inherit along one line, and each class adds one thing::

    Levels                        energies; requires RULES, check and _tables
      Conduction                  the methods of the folder transport (conduction.py)
        Hamiltonian               states, their geometry, and the export
          ParabolicHamiltonian    a dichalcogenide's valence bands (parabolic.py, valence.py)
          GrapheneHamiltonian     Dirac masses and points; requires _bare_tables (graphene.py)
            DiracHamiltonian      Bistritzer and MacDonald's model (dirac.py)
            ProjectedHamiltonian  tight binding (projected.py, hopping.py)

Only the valley +1 is ever solved, since the valley -1 is its time reverse. Users count bands by
*number*: ..., -2, -1, 1, 2, ... The code counts them by *index*, which skips no integer: index 0 is
band 1, the first above neutrality, and index -1 is band -1. A group is a ``range`` of indices.

The other files each serve one question:

- orbital_layers.py says which sheets have orbitals. Outer hBN has none, and hbn.py is its term.
- truncation.py measures the error that the cutoff leaves.
- mesh.py is the one mesh of the zone, refined where a band needs it. On it, search.py finds band
  edges and Dirac points, and counting.py the density of states and the Fermi level.
- bloch.py gives the states at each k in one fixed gauge. From them, chern.py takes Chern numbers,
  and overlaps.py the quantum geometry, the form factors and the local density.
- spectra.py weights the density of states with the states at a few points, as dI/dV does.
- hartree.py iterates the Hartree potential, for which filled.py occupies every level on a mesh.
- continuum.py hands the tables to the Landau levels of the folder transport.
- groups.py divides the bands into isolated groups.
- export.py writes the file for a many-body code, and tables.py the harmonics and spectra as CSV.
- settings.py puts a model's changed numbers into words, for summaries and titles.
- choice.py holds a model's settings from the command line until there is a result.

Start with valley.py and the head of couplings.py, and then read dirac.py, the simplest model.
"""
