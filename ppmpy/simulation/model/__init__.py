"""The description of a reaction-diffusion model, as objects that mirror the tables of a case file."""
