"""Arguments that several commands take."""

import argparse
from collections.abc import Callable
from datetime import date

from gridwatch.bounds.options import BALANCES, Options


def add_model_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--balance", choices=BALANCES, default=Options.balance, help="who meets the imbalance")
    add("--no-q-limits", action="store_true", help="let generators pass their reactive limits")
    add("--controls", metavar="FILE", help="tap changers, Q(U) curves and other controls, as TOML")
    add("--fixed-controls", action="store_true", help="hold taps and switched shunts where they stand")
    add("--no-p-limits", action="store_true", help="let generators that balance pass their active limits")
    add(
        "--samples", type=int, default=Options.samples, metavar="N", help="how many the method sampling draws"
    )
    add("--seed", type=int, default=Options.seed, metavar="N", help="for random points")


def model_options(args: argparse.Namespace) -> Options:
    return Options(
        balance=args.balance,
        q_limits=not args.no_q_limits,
        p_limits=not args.no_p_limits,
        samples=args.samples,
        seed=args.seed,
    )


def read_by(parse: Callable[[str], object]) -> Callable[[str], object]:
    """As an argument's type, keeping the words of its error, which argparse would replace."""

    def read(text: str) -> object:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return read


def calendar_day(text: str) -> date:
    try:
        day = date.fromisoformat(text)
    except ValueError:
        day = date.min
    if not 1900 < day.year < 9000:
        raise argparse.ArgumentTypeError(f"expected a date such as 2027-06-01, not {text!r}")
    return day
