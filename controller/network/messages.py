"""What the logic asks of a switch."""

from dataclasses import dataclass

from controller.steering.rules import Key, Rule


@dataclass(frozen=True, slots=True)
class ReadTable:
    """Answered with every rule that the switch holds."""

    dpid: int


@dataclass(frozen=True, slots=True)
class UpdateTable:
    """Answered, once the switch has done all of it, with the rules that it refused."""

    dpid: int
    remove: tuple[Key, ...]
    add: tuple[Rule, ...]


@dataclass(frozen=True, slots=True)
class SendProbes:
    """With `confirm`, answered once the switch has sent them. A copy for the controller's own port returns at once."""

    dpid: int
    ports: tuple[int, ...]
    confirm: bool


@dataclass(frozen=True, slots=True)
class Disconnect:
    dpid: int


SwitchMessage = ReadTable | UpdateTable | SendProbes | Disconnect
