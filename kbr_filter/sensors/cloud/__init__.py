"""3-D lidars: their points, the surfaces that those show, and poses among the surfaces."""
