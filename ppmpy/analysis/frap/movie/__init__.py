"""Fits to whole movies, which need to know nothing about the bleach."""
