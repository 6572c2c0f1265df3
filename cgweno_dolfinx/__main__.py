"""``python -m cgweno_dolfinx`` is the ``cgweno`` command."""

import sys

from cgweno_dolfinx._command.cli import main

sys.exit(main())
