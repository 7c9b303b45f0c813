"""The same as `mlis train`."""

import sys

from mlis.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]], prog_name="mlis")
