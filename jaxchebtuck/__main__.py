"""Run ``python -m jaxchebtuck --help`` for the options."""

import sys

from ._command.shell import main

if __name__ == "__main__":
    sys.exit(main())
