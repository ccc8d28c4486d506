"""``python -m ppmpy`` is the ``ppmpy`` command."""

from ppmpy.cli.main import main

main()
