"""The entry point of `cluspr-testbed`."""

import sys

from cluspr.errors import ClusprError, InputError


def main() -> None:
    try:
        from emulation.cli.options import app

        app(prog_name="cluspr-testbed")
    except KeyboardInterrupt:
        sys.exit("cluspr-testbed: interrupted")
    except (ClusprError, OSError) as error:
        print(f"cluspr-testbed: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)


if __name__ == "__main__":
    main()
