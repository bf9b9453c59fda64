from cluspr.model import NFType, route_delay_ms


def test_a_route_pays_for_each_direction_and_each_nf_as_often_as_it_passes():
    links_ms = {("a", "b"): 1, ("b", "a"): 20, ("b", "z"): 300}
    kinds = {"nat": NFType("nat", delay_ms=4000), "ids": NFType("ids", delay_ms=0.5), "dpi": NFType("dpi", delay_ms=7)}
    path, chain = ["a", "b", "a", "b", "z"], ["nat", "ids", "nat"]
    assert route_delay_ms(path, chain, lambda a, b: links_ms[a, b], kinds) == 8322.5
    assert route_delay_ms(["a"], [], lambda a, b: links_ms[a, b], kinds) == 0
