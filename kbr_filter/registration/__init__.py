"""What every sensor that matches readings to each other needs, for any dimension."""
