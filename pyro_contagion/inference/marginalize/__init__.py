"""Sums and integrals over what belongs to single genes: θ, z, ω and their own sites."""
