"""Message rules, the fixed-point solver and its gradient."""
