"""Fits and validates a plant's model. `trainer.py` lists the stages."""
