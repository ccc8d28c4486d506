"""FRAP fits, scaling reports and plots."""
