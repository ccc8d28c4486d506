"""The kinds of geometry: shapes, surfaces, images and the reticulum."""
