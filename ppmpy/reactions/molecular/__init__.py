"""The back end for molecules that have positions of their own."""
