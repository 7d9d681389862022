"""Kernels, factorisations and the Kernel Bayes' Rule."""
