import base64
from html.parser import HTMLParser

import pytest
from samples import FOLDER
from truth import sampled

import qmt_plugin as qmt

DRAWN = "tomography compressive photon-counter data diagnostics shadow shadow-calibration"
DRAWN += " readout-model readout-drift quasi-probabilities povm"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("name", DRAWN.split())
def test_every_result_gets_a_self_contained_page(tmp_path, name):
    qmt.report(qmt.load(FOLDER / "v1" / f"{name}.json"), tmp_path / "page.html")
    page = Page(tmp_path / "page.html")
    assert page.links
    for link in page.links:
        assert base64.b64decode(link.removeprefix("data:image/png;base64,")).startswith(b"\x89PNG")
    assert f"qmt-plugin {qmt.__version__}" in page.text


def test_labels_stay_text_and_warnings_show(tmp_path):
    labels = ["<script>alert(1)</script>", '"><img src=x>{{ 7 * 7 }}$\\x$']
    counts = sampled(qmt.povms.computational(1), qmt.probes.pauli(1), 1000, seed=1).counts.copy()
    counts[2] = [900, 100]
    data = qmt.TomographyData(qmt.probes.pauli(1), counts, outcome_labels=labels)
    qmt.report(qmt.reconstruct(data), tmp_path / "page.html")
    page = Page(tmp_path / "page.html")
    assert "script" not in page.tags
    assert all(link.startswith("data:image/png;base64,") for link in page.links)
    assert all(label in page.text for label in labels)
    assert "Warning: Shot noise does not explain" in page.text
