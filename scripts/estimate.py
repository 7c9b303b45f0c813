"""The same as `mlis estimate`."""

import sys

from mlis.cli import main

if __name__ == "__main__":
    main(["estimate", *sys.argv[1:]], prog_name="mlis")
