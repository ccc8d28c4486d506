"""From a microscope's table of intensities to a diffusion constant."""
