import sys

from bids_app.main import main

if __name__ == "__main__":
    sys.exit(main())
