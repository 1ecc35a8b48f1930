"""Argument types that the benchmarks share."""

import argparse


def some_of(known, groups=None):
    """Names between commas. A group's name stands for its members."""
    choices = {name: [name] for name in known} | (groups or {})

    def parse(text):
        if unknown := set(text.split(",")) - set(choices):
            raise argparse.ArgumentTypeError(
                f"{', '.join(sorted(unknown))}: choose from {', '.join(choices)}"
            )
        return list(dict.fromkeys(name for word in text.split(",") for name in choices[word]))

    return parse
