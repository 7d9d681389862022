"""State estimation with the Kernel Bayes' Rule."""
