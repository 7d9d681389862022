"""The KBR filter's beliefs, each beside its compiled loops."""
