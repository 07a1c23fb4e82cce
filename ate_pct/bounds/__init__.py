"""Beyond the cells: sharp bounds on the average percentage effect, and rho_b^+."""
