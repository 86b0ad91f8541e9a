"""``python -m dynagp`` is the ``dynagp`` command."""

import sys

from dynagp.cli import main

if __name__ == "__main__":
    sys.exit(main())
