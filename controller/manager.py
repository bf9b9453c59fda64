"""`ryu-manager`: the framework's own manager, made to start on a current Python and eventlet."""

import gc
import os
import signal
import sys
from contextlib import suppress

from cluspr.errors import ClusprError, InputError
from controller.engine.launching import start_ahead

_APP_FILE, _APP_MODULE = "controller/app.py", "controller.app"


def main() -> None:
    # The controller's matrices are small, and a pool of spinning threads would only take cores from the switches.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Eventlet's own resolver takes a third of the start, and we look up no names.
    os.environ.setdefault("EVENTLET_NO_GREENDNS", "yes")
    # A request makes thousands of short-lived objects, and by default every 700 start a collection.
    gc.set_threshold(20_000)
    # The state file is always complete, so there is nothing to put in order on the way out.
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:
        signal.signal(signal.SIGINT, lambda *_: os._exit(0))
    # The documented command must also work away from a checkout, where the app is only an installed module.
    arguments = [_APP_MODULE if each == _APP_FILE and not os.path.exists(each) else each for each in sys.argv[1:]]
    if any(each.endswith((_APP_FILE, _APP_MODULE)) for each in arguments):
        start_ahead()
    try:
        from controller.openflow import framework

        manager = framework.load_manager()
        manager.CONF.set_default("app", [_APP_MODULE])
        manager.CONF.set_default("ofp_listen_host", "127.0.0.1")
        with suppress(KeyboardInterrupt):
            manager.main(arguments, prog="ryu-manager")
    except ModuleNotFoundError as error:
        if error.name is None or not any(each.startswith(error.name) for each in arguments):
            raise
        print(f"ryu-manager: no such app file or module ({error}). Ours is {_APP_FILE}.", file=sys.stderr)
        sys.exit(2)
    except ClusprError as error:
        print(f"ryu-manager: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)


if __name__ == "__main__":
    main()
