from xml.etree import ElementTree

import networkx as nx
import numpy as np
import pytest
from matplotlib.image import imread
from scipy.spatial.distance import pdist

from cluspr.errors import InputError
from cluspr.reports.drawing import draw_network
from cluspr.reports.layout import layout, map_nodes
from tests.cluspr.reports.samples import diamond, marked_up, network_of, two_tier


def places(network):
    return layout(network.nodes, network.links)


def labels(*names):
    network = network_of(nx.path_graph(names))
    return [node["label"] for node in map_nodes(network.nodes, network.links)]


def test_the_order_of_the_input_does_not_matter():
    network = two_tier(30, 30)
    assert places(network) == layout(network.nodes[::-1], network.links[::-1])


@pytest.mark.parametrize(
    "graph",
    [
        *(nx.path_graph(size) for size in (0, 1, 2, 3, 30)),
        nx.empty_graph(5),
        nx.star_graph(60),
        nx.complete_graph(12),
        nx.disjoint_union(nx.cycle_graph(6), nx.star_graph(4)),
        nx.grid_2d_graph(40, 40),
    ],
    ids=str,
)
def test_every_node_gets_a_place_of_its_own(graph):
    points = np.array(list(places(network_of(graph)).values())).reshape(-1, 2)
    assert len(points) == len(graph)
    assert ((points >= 0) & (points <= 1)).all()
    if len(points) > 1:
        assert pdist(points).min() > 0.15 / len(points) ** 0.5


@pytest.mark.parametrize(("routers", "leaves"), [(53, 51), (400, 354)])
def test_links_are_short_and_nodes_keep_apart(routers, leaves):
    network = two_tier(routers, leaves)
    at = places(network)
    between_any = pdist(list(at.values()))
    along_links = [np.hypot(*np.subtract(at[link.a], at[link.b])) for link in network.links]
    assert np.mean(along_links) < 0.35 * between_any.mean()
    assert between_any.min() > 0.15 / len(at) ** 0.5


def test_labels_drop_what_long_names_share():
    assert labels("Albany,+Australia17", "Perth,+Australia14") == ["Albany 17", "Perth 14"]
    assert labels("a1.backbone.example.net", "b2.backbone.example.net") == ["a1", "b2"]


def test_labels_keep_short_names_and_stay_distinct():
    assert labels("router1", "router2") == ["router1", "router2"]
    assert labels("1 backbone router", "backbone router 1") == ["1 backbone router", "backbone router 1"]


def test_a_png_shows_each_role_in_its_colour(tmp_path):
    draw_network(diamond()[0], tmp_path / "network.PNG")
    pixels = np.round(imread(tmp_path / "network.PNG", format="png")[:-45, :, :3] * 255)  # without the legend
    for colour in "1f4e79", "e08a1e", "8794a3":
        assert (pixels == list(bytes.fromhex(colour))).all(axis=2).any()


def test_an_svg_is_repeatable_and_well_formed_whatever_the_names(tmp_path):
    network = diamond(lambda plain: "東京\x07--" if plain == "west" else marked_up(plain))[0]
    for name in "first.svg", "second.svg":
        draw_network(network, tmp_path / name)
    assert (tmp_path / "first.svg").read_bytes() == (tmp_path / "second.svg").read_bytes()
    tags = {element.tag.split("}")[1] for element in ElementTree.parse(tmp_path / "first.svg").iter()}
    assert "path" in tags
    assert not tags & {"script", "img", "b"}


def test_another_format_is_refused_before_anything_is_written(tmp_path):
    with pytest.raises(InputError, match=r"\.svg or \.png"):
        draw_network(diamond()[0], tmp_path / "network.bmp")
    assert not list(tmp_path.iterdir())
