"""A policy as text, as a picture, and in other programs' files."""

import csv
import dataclasses
import io
import re

import numpy as np
import oracle
import pytest
from controllers import exact_values, random_policy
from matplotlib.figure import Figure

from jaxbounds import plots, policies

PROBLEM = oracle.random_problem(0, states=3, scale=1, discount=0.9)
ACTIONS, SEEN = ("=1+1", '<b>"\\N&lt;', "$x^$"), ("otherwise", "@a,b", "line\nbreak")
MODEL = PROBLEM.model(action_names=ACTIONS, observation_names=SEEN)
POLICY = dataclasses.replace(
    random_policy(0),
    actions=np.arange(3),
    branch_start=np.array([0, 2, 3, 3]),
    branch_observation=np.array([2, 0, 1]),
    branch_node=np.array([1, 1, 2]),
    otherwise=np.array([0, 0, 1]),
    action_names=ACTIONS,
    observation_names=SEEN,
)


def test_a_small_policy_prints_as_a_table_and_a_large_one_as_a_summary():
    assert str(POLICY).splitlines() == [
        "policy  3 nodes, no horizon",
        "start   node 0",
        "",
        "node  action      next",
        "   0  =1+1        otherwise, line\\nbreak → 1; @a,b → 0",
        '   1  <b>"\\N&lt;  @a,b → 2; otherwise → 0',
        "   2  $x^$        always → 1",
    ]
    assert "<b>" not in POLICY._repr_html_()
    assert "&lt;b&gt;" in POLICY._repr_html_()
    summary = str(random_policy(0, nodes=5000, horizon=7))
    assert "5,000 nodes, horizon 7" in summary
    assert len(summary.splitlines()) == 4


def test_the_plot_draws_every_node_and_link_with_names_as_text():
    ax = plots.policy(POLICY, ax=Figure().add_subplot())
    ax.figure.savefig(io.BytesIO(), format="png")
    assert {f"{n}: {name}" for n, name in enumerate(ACTIONS)} < {t.get_text() for t in ax.texts}
    assert (len(ax.patches), sum("↻" in t.get_text() for t in ax.texts)) == (4, 1)
    with pytest.raises(ValueError, match="shrink"):
        plots.policy(random_policy(0, nodes=101))


def test_the_csv_gives_back_the_controller_and_runs_no_formula(tmp_path):
    policies.save(MODEL, POLICY, tmp_path / "policy.csv")
    start, *rows = csv.DictReader((tmp_path / "policy.csv").read_text().splitlines())
    assert (start["kind"], start["next"], rows[0]["action"]) == ("start", "0", "'=1+1")
    links = {(int(row["node"]), row["observation"]): int(row["next"]) for row in rows}
    for node in range(3):
        for seen, name in enumerate(["otherwise", "'@a,b", "line\\nbreak"]):
            assert links.get((node, name), links[node, ""]) == POLICY.next(node, seen)


def test_graphviz_gets_every_link_and_names_that_stay_in_their_quotes(tmp_path):
    policies.save(MODEL, POLICY, tmp_path / "policy.dot")
    text = (tmp_path / "policy.dot").read_text()
    assert r'1 [label="1: <b>\"\\N&amp;lt;"];' in text
    outside = re.sub(r'"(\\.|[^"\\\n])*"', "", text)
    links = re.findall(r"^  (\w+) -> (\d)( \[label=\])?;$", outside, re.M)
    assert [a + b for a, b, _ in links] == ["start0", "01", "00", "12", "10", "21"]
    assert '"' not in outside


@pytest.mark.parametrize("horizon", [None, 4])
def test_pomdp_py_reads_the_graph_and_its_vectors(tmp_path, horizon):
    conversion = pytest.importorskip("pomdp_py.utils.interfaces.conversion")
    policy = random_policy(4, horizon=horizon)
    policies.save(MODEL, policy, tmp_path / "p.pg")
    ids = [0, 1, 2]
    graph = conversion.PolicyGraph.construct(tmp_path / "p.alpha", tmp_path / "p.pg", ids, ids, ids)
    for node, values in enumerate(exact_values(PROBLEM, policy, horizon)):
        assert graph.nodes[node].action == policy.action(node)
        assert graph.edges[node] == {seen: policy.next(node, seen) for seen in ids}
        np.testing.assert_allclose(graph.nodes[node].alpha_vector, values.astype(float), rtol=1e-11)


def test_a_refused_save_leaves_old_files_whole(tmp_path):
    (tmp_path / "p.pg").write_text("old")
    (tmp_path / "p.alpha").mkdir()
    with pytest.raises(ValueError, match=r"p\.alpha: it is a folder"):
        policies.save(MODEL, POLICY, tmp_path / "p.pg")
    with pytest.raises(ValueError, match=r"must end in \.dot"):
        policies.save(MODEL, POLICY, tmp_path / "p.json")
    assert sorted(file.name for file in tmp_path.iterdir()) == ["p.alpha", "p.pg"]
    assert (tmp_path / "p.pg").read_text() == "old"
