"""From runs to a model, in the stages that `trainer.py` lists."""
