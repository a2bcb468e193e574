"""Estimands. A family supplies a score and its Jacobian; the solver and variance are shared."""
