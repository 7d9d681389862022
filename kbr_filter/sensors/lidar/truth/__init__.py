"""Corrects the training poses, by matching the scans against each other."""
