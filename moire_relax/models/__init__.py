"""Materials: elastic moduli and the adhesion between two layers."""
