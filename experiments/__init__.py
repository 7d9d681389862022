"""The experiments of "Kernel Bayes' Rule" (Fukumizu, Song and Gretton); see docs/paper.md."""
