"""`fegf plot`."""

from argparse import Namespace

from fegf.output.loading import read_solution
from fegf.pictures.plotting import save_pictures


def main(options: Namespace) -> int:
    for path in save_pictures(read_solution(options.folder), options.output or options.folder, options.times):
        print(path, flush=True)
    return 0
