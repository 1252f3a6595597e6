"""Damage a network file at random, and see that its reader either reads it or raises InputError."""

import random
import re
import warnings
from pathlib import Path

from gridwatch import InputError, load_network

_TOKEN = re.compile(r"[-+\w.]+|'[^'\n]*'")
_NUMBERS = ["0", "1", "2", "3", "4", "5", "-1", "0.5", "-0", "30", "34", "35", "999", "9999", "1e9", "1e19"]
_ODDITIES = [
    "1e-19",
    "-1e19",
    "1e308",
    "-1e308",
    "1e-320",
    "1e999",
    "nan",
    "Inf",
    "-Inf",
    "9" * 400,
    "",
    "x",
    "''",
]
_MARKS = [
    *"'\",;/%@![](){}:=^*-.\n\t é\x0c²",
    "\n0\n",
    "\nQ\n",
    "...",
    "end",
    "if ",
    "mpc.",
    "(:, 1)",
    "1:1e9",
]


def samples_of(suffix):
    folder = Path(__file__).parents[1] / "formats/samples"
    texts = [path.read_text("utf-8") for path in sorted(folder.glob(f"*.{suffix}"))]
    return texts + [
        text.replace("'DAM', 220, 3", "'DAM', 220, 2") for text in texts if "'DAM'" in text
    ]  # no swing


def damaged(text, rng):
    for _ in range(rng.choice([1, 1, 1, 2, 3, 8])):
        at, kind = rng.randrange(len(text) + 1), rng.random()
        lines = text.split("\n")
        line, other = rng.randrange(len(lines)), rng.randrange(len(lines))
        if kind < 0.6 and (token := _TOKEN.search(text, at)):
            text = text[: token.start()] + rng.choice(rng.choice([_NUMBERS, _ODDITIES])) + text[token.end() :]
        elif kind < 0.75:
            text = text[:at] + rng.choice(_MARKS) * rng.choice([1, 1, 1, 2, 300]) + text[at:]
        elif kind < 0.85:
            text = text[:at] + text[at + rng.choice([1, 2, 10, 100, len(text)]) :]
        else:
            lines[line : line + 1] = rng.choice([[], [lines[other]], [lines[line], lines[other]]])
            text = "\n".join(lines)
    return text


def is_read(samples, seed, path):
    """Whether this seed's file is read. A failure leaves the file at `path`."""
    rng = random.Random(seed)
    path.write_text(damaged(rng.choice(samples), rng), encoding="utf-8")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            network = load_network(path)
        except InputError as error:
            assert path.name in str(error), f"seed {seed}: the message does not name the file"
            return False
        for branch in network.taps:
            network.tap_position(branch)
    return True
