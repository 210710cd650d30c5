"""Public test sets of linear, quadratic and conic programs, solved with default settings."""
