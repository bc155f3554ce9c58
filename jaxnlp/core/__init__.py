"""Problems, solutions, the success check and the solver protocol."""
