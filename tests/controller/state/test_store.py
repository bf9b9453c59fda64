"""The state file, and the settings that choose it."""

import os
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from cluspr.errors import InputError
from controller.logic import Controller
from controller.settings import Settings
from controller.state.records import Event
from controller.state.store import FORMAT_VERSION, Store, StoreError
from tests.controller.networks import square
from tests.controller.world import World

# Later releases must go on opening this. Add a file for a new version, and leave this one as it is.
VERSION_1 = Path(__file__).with_name("state-version-1.sql").read_text()
VERSION_2 = Path(__file__).with_name("state-version-2.sql").read_text()


def run_sql(path, script):
    with closing(sqlite3.connect(path)) as database:
        database.executescript(script)


def test_a_file_of_version_1_opens(tmp_path):
    run_sql(tmp_path / "state.db", VERSION_1)
    world = World(square())
    world.state = tmp_path / "state.db"
    world.cut("n", "e")
    world.restart()
    world.settle()
    with closing(world.store):
        assert world.states() == {"kept": "active", "too fast": "rejected", "waiting": "active"}
        world.assert_served("kept")
        assert world.coordinator.flows["kept"].placement.path == tuple("awnwsez")
        assert [event.kind for event in world.coordinator.event_log.events] == [
            "link_down",
            "flows_rerouted",
            "flows_late",
        ]


def test_version_1s_chosen_paths_and_barred_nodes_are_carried_over(tmp_path):
    older = VERSION_1.replace('"pinned": false', '"pinned": true', 1).replace('"barred": []', '"barred": ["s"]')
    run_sql(tmp_path / "state.db", older)
    for _ in range(2):  # as it was, and as this release has written it
        with closing(Store(tmp_path / "state.db")) as store:
            logic = Controller(store)
            kept = logic.coordinator.flows["kept"]
            assert kept.keeps_path and logic.coordinator.hosts.barred(kept.flow) == {"s"}
            for record in kept, logic.coordinator.bookkeeping:
                store.put(record)
            store.commit()


def version_of(world):
    world.store.close()
    with closing(sqlite3.connect(world.state)) as database:
        (version,) = database.execute("PRAGMA user_version").fetchone()
    world.restart()
    return version


def test_a_file_of_version_2_opens_whole_and_keeps_its_version_until_it_needs_the_next(tmp_path):
    run_sql(tmp_path / "state.db", VERSION_2)
    world = World(square())
    world.state = tmp_path / "state.db"
    world.cut("n", "spur")
    world.restart()
    world.wait(2)
    flows = world.coordinator.flows
    assert world.states() == {"kept": "active", "moving": "active", "too fast": "rejected"}
    assert flows["kept"].flow.max_delay_ms == 20 and flows["moving"].placement.path == tuple("awsez")
    assert world.coordinator.hosts.drained == {"n"} and len(world.events("node_drained")) == 1
    world.assert_served("moving")
    assert version_of(world) == 2
    world.serve("urgent", "nat@s", "a w s e z", 5005, priorities=[1])
    assert (version_of(world), version_of(world)) == (3, 3)
    world.logic.set_network(world.coordinator.setup, True, world.now)
    world.step()
    assert version_of(world) == 2
    world.store.close()


def test_what_is_synced_is_the_file_that_holds_the_commit(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.pread(descriptor, 2**20, 0)))
    (tmp_path / "link.db").symlink_to(tmp_path / "state.db")
    with closing(Store(tmp_path / "link.db")) as store:
        store.put(Event(1, 0, "link_down", "a mark to look for"))
        store.commit()
        store.sync()
    assert b"a mark to look for" in synced[0]


def test_two_controllers_cannot_share_a_file(tmp_path):
    with closing(Store(tmp_path / "state.db")), pytest.raises(StoreError, match=r"another controller .* CLUSPR_STATE"):
        Store(tmp_path / "state.db")
    Store(tmp_path / "state.db").close()


@pytest.mark.parametrize(
    ("ours", "script", "complaint"),
    [
        (False, "CREATE TABLE thesis (text)", "not a cluspr state file"),
        (False, None, "not a database"),
        (True, f"PRAGMA user_version = {FORMAT_VERSION + 1}", "from a later release"),
    ],
)
def test_a_file_that_we_cannot_read_is_left_as_it_is(tmp_path, ours, script, complaint):
    path = tmp_path / "state.db"
    if ours:
        Store(path).close()
    if script:
        run_sql(path, script)
    else:
        path.write_text("notes\n" * 100)
    before = path.read_bytes()
    with pytest.raises(StoreError, match=complaint):
        Store(path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(("sound", "damaged"), [('"number": 1', '"number": ?'), ('"node": "n"', '"node": "a"')])
def test_a_damaged_record_is_explained(tmp_path, sound, damaged):
    run_sql(tmp_path / "state.db", VERSION_1.replace(sound, damaged))
    with closing(Store(tmp_path / "state.db")) as store, pytest.raises(StoreError, match="is damaged"):
        Controller(store)


def test_each_address_has_its_own_default_file():
    files = [Settings.from_environment({"XDG_STATE_HOME": "/s", "CLUSPR_LISTEN": at}).state for at in ("", ":81", ":0")]
    assert files == [Path("/s/cluspr/controller-127.0.0.1-8080.db"), Path("/s/cluspr/controller-127.0.0.1-81.db"), None]


@pytest.mark.parametrize(
    ("variable", "value", "complaint"),
    [
        ("CLUSPR_LISTEN", "0.0.0.0:8080", "CLUSPR_TOKEN"),
        ("CLUSPR_LISTEN", "[::]:8080", "CLUSPR_TOKEN"),
        ("CLUSPR_LISTEN", "lab.example:8080", "CLUSPR_TOKEN"),
        ("CLUSPR_LISTEN", "localhost", "a host and a port"),
        ("CLUSPR_LISTEN", "localhost:65536", "a host and a port"),
        ("CLUSPR_TOKEN", "sésame", "ASCII"),
        ("CLUSPR_STATE_SYNC", "no", "CLUSPR_STATE_SYNC"),
        ("CLUSPR_PROBE_S", "nan", "CLUSPR_PROBE_S"),
        ("CLUSPR_PROBE_S", "often", "CLUSPR_PROBE_S"),
    ],
)
def test_a_wrong_setting_is_named(variable, value, complaint):
    with pytest.raises(InputError, match=complaint):
        Settings.from_environment({variable: value})
