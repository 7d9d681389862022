"""A sensor model that the user wrote."""
