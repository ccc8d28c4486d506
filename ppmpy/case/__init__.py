"""From a case file to a ``Model``."""
