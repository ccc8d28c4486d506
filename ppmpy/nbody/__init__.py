"""Long-range sums without a mesh."""
