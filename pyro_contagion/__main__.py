"""The command as a process of its own: `pyro-contagion`, or `python -m pyro_contagion`."""

from .cli import main
from .commands.process import tuned_process


def run() -> None:
    with tuned_process():
        main()


if __name__ == "__main__":
    run()
