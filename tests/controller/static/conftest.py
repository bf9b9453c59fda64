from tests.cluspr.reports.conftest import browser, page  # noqa: F401
