"""The entry point of `cluspr-testbed`."""

import gc
import sys

from cluspr.errors import ClusprError, InputError


def main() -> None:
    gc.set_threshold(20_000)  # or else a fifth of the time for loading libraries goes on collections
    try:
        from emulation.cli.options import app

        app(prog_name="cluspr-testbed")
    except KeyboardInterrupt:
        sys.exit("cluspr-testbed: interrupted")
    except (ClusprError, OSError) as error:
        print(f"cluspr-testbed: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        gc.freeze()  # which spares the last collection, too


if __name__ == "__main__":
    main()
