import sys

from coca_mpi.cli.entry import main

if __name__ == "__main__":
    sys.exit(main())
