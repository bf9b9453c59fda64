"""Reading the map and the flow list as a user sees them."""

from itertools import combinations


def rows(page):
    return page.locator(".rows tr")


def listed(page):
    return page.locator(".flows td.id").all_text_contents()


def row_of(page, flow):
    return rows(page).nth(listed(page).index(flow))


def node_centres(page):
    page.locator(".map").evaluate("map => map.scrollIntoView()")
    return dict(
        page.locator(".node").evaluate_all(
            """nodes => nodes.map(node => {
                const box = node.getBoundingClientRect();
                return [node.dataset.node, [box.x + box.width / 2, box.y + box.height / 2]];
            })"""
        )
    )


def drawn_route(page):
    """The pairs of nodes that the route's arrows join, from their places on the screen."""
    pairs = page.locator(".map").evaluate(
        """map => [...map.querySelectorAll(".hop line")].map(line => [0, line.x2.baseVal.value].map(x => {
            const end = new DOMPoint(x, 0).matrixTransform(line.getScreenCTM());
            const isNear = ({e, f}) => Math.hypot(e - end.x, f - end.y) < 5;
            return [...map.querySelectorAll(".node")].find(node => isNear(node.getScreenCTM()))?.dataset.node;
        }))"""
    )
    return [tuple(pair) for pair in pairs]


def bar_fills(page, node):
    """How full each instance's bar is, from 0 to 1."""
    return page.locator(f'.node[data-node="{node}"] .bar').evaluate_all(
        "bars => bars.map(bar => bar.lastChild.height.baseVal.value / bar.firstChild.height.baseVal.value)"
    )


def overlaps(page, selector):
    """The pairs of these shapes that cover each other by more than a pixel each way."""
    boxes = page.locator(selector).evaluate_all("all => all.map(each => each.getBoundingClientRect().toJSON())")
    return [
        (a, b)
        for a, b in combinations(boxes, 2)
        if min(a["right"], b["right"]) - max(a["left"], b["left"]) > 1
        and min(a["bottom"], b["bottom"]) - max(a["top"], b["top"]) > 1
    ]


def assert_no_markup_took_effect(page):
    assert page.evaluate("window.broken") is None
    assert page.locator('img[src="x"]').count() == 0
    assert page.locator("body script:not([type])").count() == 0
