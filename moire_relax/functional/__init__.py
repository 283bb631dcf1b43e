"""The energy functional of Kang and Vafek: the one place where the physics is evaluated.

    U⁻(x) = A x + δU(x)                          δU = Σ_G W_G sin(g·x) + C_G cos(g·x)
    E = ¼ Σ_G (W_G·M W_G + C_G·M C_G) + ⟨V(U⁻)⟩    M(g) = G |g|² + K g gᵀ
    ½ M(g) W_G = -⟨∇V(U⁻) sin(g·x)⟩              at a minimum, and likewise C_G with cos

Read ``elasticity`` and then ``energy``, which hold these equations. ``diagnostics`` judges a field
by them, and ``resolution`` foresees the grid. ``grid`` and ``packing`` only store and transform.
"""
