"""Lightning modules, and the one way in which they are trained."""
