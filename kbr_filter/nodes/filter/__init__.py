"""The filter node: its inbox, pipeline and outputs."""
