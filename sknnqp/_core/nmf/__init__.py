"""Nonnegative matrix factorisation. H is held transposed, so both factors have k columns."""
