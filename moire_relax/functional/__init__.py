"""The energy functional of Kang and Vafek, for a flat bilayer on a grid of Fourier modes.

    U⁻(x) = A x + δU(x)                          δU = Σ_G W_G sin(g·x) + C_G cos(g·x)
    E = ¼ Σ_G (W_G·M W_G + C_G·M C_G) + ⟨V(U⁻)⟩    M(g) = G |g|² + K g gᵀ
    ½ M(g) W_G = -⟨∇V(U⁻) sin(g·x)⟩              at a minimum, and likewise C_G with cos

Stacks, bent layers and finite samples have other unknowns, and so have their own energies in their
own folders. The first two use the grids of this one.

Read ``elasticity`` and then ``energy``, which hold these equations.

- ``grid`` and ``packing`` say how a field is stored, and transform it.
- ``glide`` is the preconditioner for narrow walls.
- ``protocols`` says what the minimiser asks of an energy.
"""
