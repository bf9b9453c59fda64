"""The web apps' port, and the page that Ryu's released source leaves out."""

import logging
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any
from wsgiref.types import WSGIApplication

from cluspr.errors import ClusprError
from controller.openflow import framework
from controller.settings import address

_LOOPBACK = "127.0.0.1"

_log = logging.getLogger("controller")


def share_port(host: str, port: int) -> WSGIApplication | None:
    """Ryu's web apps, if there are any and they want the API's address. Otherwise Ryu serves them, as usual.

    Call this once every app is made, and before the manager starts their server.
    """
    if framework.NAME != "ryu":  # os-ken has no web apps
        return None
    wsgi, contexts = framework.load("app.wsgi"), framework.load("base.app_manager").AppManager.get_instance().contexts
    if (apps := next((each for each in contexts.values() if type(each) is wsgi.WSGIApplication), None)) is None:
        return None
    _complete_gui_topology(apps)
    # They change rules for anyone who asks, and Ryu's own default is every address.
    wsgi.CONF.set_default("wsapi_host", _LOOPBACK)
    if wsgi.CONF.wsapi_port == port and wsgi.CONF.wsapi_host in (host, _LOOPBACK):
        wsgi.start_service = lambda _: None
        _log.info("Ryu's web apps share the API's port. A page of theirs at / is at /index.html.")
        return apps
    wsgi.start_service = _explaining_a_taken_port(wsgi.start_service, wsgi.CONF)
    return None


def _explaining_a_taken_port(start: Callable[[Any], Any], options: Any) -> Callable[[Any], Any]:
    def start_or_explain(manager: Any) -> Any:
        try:
            return start(manager)
        except OSError as error:
            where = address(options.wsapi_host, options.wsapi_port)
            advice = "Choose another with --wsapi-host and --wsapi-port"
            raise ClusprError(f"cannot listen on {where} for Ryu's web apps: {error.strerror}. {advice}.") from None

    return start_or_explain


def _complete_gui_topology(apps: Any) -> None:
    """Its `html` folder is only in Ryu's repository. Where it is missing, a page of ours stands in."""
    match = apps.mapper.match("/index.html")
    if match and (controller := match["controller"]).__name__ == "GUIServerController":
        module: Any = sys.modules[controller.__module__]
        if not Path(module.PATH, "html").is_dir():
            page = module.DirectoryApp(str(Path(__file__).with_name("static")))
            module.DirectoryApp = lambda _: page
