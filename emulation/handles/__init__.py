"""The parts of a `Testbed`, as a script sees them. Each looks at the running network whenever it is asked.

Rates and delays are in the scenario's units. Durations and timeouts are in seconds of the wall clock.
"""

from emulation.handles.flows import Background, LiveFlow
from emulation.handles.guests import Guest, attach_guest
from emulation.handles.hosts import Host, NFHost, name_of, node_of
from emulation.handles.instances import LiveInstance, instances_of
from emulation.handles.network import Controller, LiveLink, Switch
from emulation.handles.services import Service

__all__ = [
    "Background", "Controller", "Guest", "Host", "LiveFlow", "LiveInstance", "LiveLink", "NFHost", "Service", "Switch",
    "attach_guest", "instances_of", "name_of", "node_of",
]  # fmt: skip
