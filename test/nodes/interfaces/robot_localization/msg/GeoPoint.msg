# Stands in for geographic_msgs, which PyPI lacks.
float64 latitude
float64 longitude
float64 altitude
