"""The energy functional of Kang and Vafek, for a flat bilayer on a grid of Fourier modes.

    U⁻(x) = A x + δU(x)                          δU = Σ_G W_G sin(g·x) + C_G cos(g·x)
    E = ¼ Σ_G (W_G·M W_G + C_G·M C_G) + ⟨V(U⁻)⟩    M(g) = G |g|² + K g gᵀ
    ½ M(g) W_G = -⟨∇V(U⁻) sin(g·x)⟩              at a minimum, and likewise C_G with cos

U⁻ is the shift between the layers, A x is its rigid part, and δU is the relaxation, with sine and
cosine amplitudes W_G and C_G. Each reciprocal vector G of a layer has the moiré wave vector
g = Aᵀ G. V is the adhesion energy, and ⟨ ⟩ is the mean over the moiré cell. In the elastic matrix
M, G and K are the shear and bulk moduli.

Stacks, bent layers and finite samples have other unknowns, and so have their own energies in their
own folders. Stacks and bent layers use the grids of this folder.

Read ``elasticity`` and then ``energy``, which hold these equations.

- ``grid`` and ``packing`` say how a field is stored, and transform it.
- ``glide`` is the preconditioner for narrow walls.
- ``protocols`` says what the minimiser asks of an energy.
"""
