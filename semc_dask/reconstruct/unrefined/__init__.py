"""Results that the loop does not refine: the independent shells as they are, and the scheme of the paper."""
