"""The `lorentz-gym` command."""

import contextlib
import importlib
import json
import sys
from collections.abc import Sequence

from lorentz_gym.cli.arguments import parse
from lorentz_gym.runtime.errors import LorentzGymError
from lorentz_gym.runtime.interrupts import Terminated, sigterm_interrupts


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. The exit status is 2 for a mistake, 130 after Ctrl-C, 143 after SIGTERM."""
    try:
        args = parse(argv)
        command = importlib.import_module(f"lorentz_gym.cli.commands.{args.command}")
        from threadpoolctl import threadpool_limits  # limits only what the command has loaded

        # The matrices are small, and our own threads use the cores better than those of BLAS.
        with (
            contextlib.redirect_stdout(sys.stderr),
            threadpool_limits(1, "blas"),
            sigterm_interrupts(),
        ):
            output = command.run(args)
    except (LorentzGymError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt as interrupt:
        print(f"Interrupted. {interrupt}".strip(), file=sys.stderr)
        return 143 if isinstance(interrupt, Terminated) else 130
    text = (
        json.dumps(output.data, default=lambda array: array.tolist()) if args.json else output.text
    )
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding))
    return output.status
