"""`python -m bmsd`."""

from bmsd.cli import main

if __name__ == "__main__":
    main()
