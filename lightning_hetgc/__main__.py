"""`python -m lightning_hetgc` is `hetgc`."""

from lightning_hetgc.commands.cli import main

if __name__ == "__main__":
    main()
