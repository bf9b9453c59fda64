import socket
from subprocess import PIPE, Popen

import pytest

from emulation.measure.senders.sockets import BUFFER_BYTES, force_buffers_of

pytestmark = pytest.mark.root


def test_another_programs_socket_gets_room_beyond_the_machines_limit():
    with socket.socket(type=socket.SOCK_DGRAM) as theirs, Popen(["cat"], stdin=PIPE, pass_fds=[theirs.fileno()]) as cat:
        force_buffers_of(cat.pid)
        assert theirs.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) >= BUFFER_BYTES
