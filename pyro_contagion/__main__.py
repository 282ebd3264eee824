"""`python -m pyro_contagion`, which is the same as `pyro-contagion`."""

from .cli import main

if __name__ == "__main__":
    main()
