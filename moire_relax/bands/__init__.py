"""Electronic bands of relaxed, strained bilayer graphene."""
