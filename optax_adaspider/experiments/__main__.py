"""`python -m optax_adaspider.experiments` is the `optax-adaspider` command."""

import sys

from optax_adaspider.experiments.cli import main

if __name__ == "__main__":
    sys.exit(main())
