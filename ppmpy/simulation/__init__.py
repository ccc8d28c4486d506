"""What is modelled, and the one loop that runs any solver."""
