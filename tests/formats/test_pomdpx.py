"""The POMDPX reader: tables, decision diagrams, several variables, and every refusal."""

import itertools
import re

import numpy as np
import oracle
import pytest
from formats.support import POMDPX, PUMP, assert_same, edited, line_of, load_text

import jaxbounds as jb


def tag(name, *content, **attributes):
    spelled = "".join(f' {key}="{value}"' for key, value in attributes.items())
    return f"<{name}{spelled}>{' '.join(map(str, content))}</{name}>\n"


class Writer:
    """Writes a random factored model, and flattens it with `einsum`.

    Each variable's name is one letter, which is also its subscript.
    """

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.before = "pqr"[: rng.integers(1, 4)]
        self.after = self.before.upper()
        self.actions, self.signals = "ab"[: rng.integers(1, 3)], "yz"[: rng.integers(3)]
        self.seen = "".join(v for v in self.after if rng.random() < 0.3)
        self.values, self.declared = {}, {}
        for group, prefix in ((self.before, "s"), (self.actions, "a"), (self.signals, "o")):
            for v in group:
                size = int(rng.integers(1, 4))
                listed = ["uniform", "17", "null"][:size] if rng.random() < 0.5 else None
                self.values[v] = self.values[v.upper()] = listed or [
                    f"{prefix}{i}" for i in range(size)
                ]
                self.declared[v] = tag("ValueEnum", *listed) if listed else tag("NumValues", size)

    def shape(self, variables):
        return tuple(len(self.values[v]) for v in variables)

    def some(self, variables):
        return "".join(v for v in self.rng.permutation(list(variables)) if self.rng.random() < 0.7)

    def refer(self, v, index):
        return self.values[v][index] if self.rng.random() < 0.8 else index

    def entries(self, axes, table, outcomes, keyword):
        kind = "ProbTable" if outcomes else "ValueTable"

        def entry(words, *numbers):
            return tag("Entry", tag("Instance", *words), tag(kind, *numbers))

        stale = entry("*" * len(axes), 0.25)
        if keyword == "identity":
            return stale + entry(["-" if v.upper() in outcomes else "*" for v in axes], keyword)
        if keyword == "uniform":
            return stale + entry(self.rng.choice(["*", "-"], len(axes)), keyword)
        text = stale + entry("*" * len(axes), 0)
        dashes = [self.rng.random() < 0.5 for _ in axes]
        choices = [
            [slice(None)] if d else range(n) for d, n in zip(dashes, table.shape, strict=True)
        ]
        for index in itertools.product(*choices):
            if table[index].any():
                pairs = zip(axes, index, strict=True)
                words = ["-" if isinstance(i, slice) else self.refer(v, i) for v, i in pairs]
                text += entry(words, *np.ravel(table[index]).tolist())
        return text

    def diagram(self, axes, table, outcomes, keyword, templates):
        if keyword == "identity":
            return tag("SubDAG", type="persistent", var=outcomes)
        if keyword == "uniform" and len(outcomes) == 1:
            return tag("SubDAG", type="uniform", var=outcomes)
        if (table == table.flat[0]).all():
            return tag("Terminal", float(table.flat[0]))
        if len(axes) == 1 and axes == outcomes and table.max() == 1:
            return tag(
                "SubDAG", type="deterministic", var=axes, val=self.refer(axes, table.argmax())
            )
        axis = self.rng.integers(len(axes))
        v, edges = axes[axis], []
        for i in self.rng.permutation(table.shape[axis]):
            below = self.diagram(
                axes.replace(v, ""), table.take(i, axis), outcomes, None, templates
            )
            if self.rng.random() < 0.2:
                templates.append(tag("SubDAGTemplate", below, id=len(templates)))
                below = tag("SubDAG", type="template", idref=len(templates) - 1)
            if table.take(i, axis).any():
                edges.append(tag("Edge", below, val=self.refer(v, i)))
        return tag("Node", *edges, var=v)

    def function(self, name, variable, parents, outcomes, table, keyword=None):
        axes, templates = parents + outcomes, []
        if self.rng.random() < 0.5:
            parameter = tag("Parameter", self.entries(axes, table, outcomes, keyword))
        else:
            root = tag("DAG", self.diagram(axes, table, outcomes, keyword, templates))
            parameter = tag("Parameter", root, *templates, type="DD")
        return tag(name, tag("Var", *variable), tag("Parent", *(parents or ["null"])), parameter)

    def factor(self, parents, outcomes):
        shape, width = self.shape(parents + outcomes), np.prod(self.shape(outcomes))
        table = oracle.random_rows(self.rng, (*self.shape(parents), width), 0.5).reshape(shape)
        keyword = self.rng.choice(["", "", "uniform", "identity"])
        if keyword == "uniform":
            table = np.full(shape, 1 / width)
        elif keyword == "identity" and len(outcomes) == 1 and outcomes.lower() in parents:
            grid = np.indices(shape)
            table = (grid[parents.index(outcomes.lower())] == grid[-1]) * 1.0
        else:
            keyword = None
        return self.function("CondProb", outcomes, parents, outcomes, table, keyword), table

    def section(self, name, given, variables):
        """The XML and the joint table. Earlier variables may be parents of later ones."""
        axes, left, done = given + variables, "".join(self.rng.permutation(list(variables))), ""
        joint, parts = np.ones(self.shape(axes)), []
        while left:
            count = self.rng.choice([1, 1, 2])
            outcomes, left, parents = left[:count], left[count:], self.some(given + done)
            text, table = self.factor(parents, outcomes)
            joint = np.einsum(f"{axes},{parents}{outcomes}->{axes}", joint, table)
            parts.append(text)
            done += outcomes
        return tag(name, *self.rng.permutation(parts)) if parts else "", joint

    def variables(self):
        seen = {v: str(v.upper() in self.seen).lower() for v in self.before}
        return tag(
            "Variable",
            *(
                tag(
                    "StateVar", self.declared[v], vnamePrev=v, vnameCurr=v.upper(), fullyObs=seen[v]
                )
                for v in self.before
            ),
            *(tag("ObsVar", self.declared[v], vname=v) for v in self.signals),
            *(tag("ActionVar", self.declared[v], vname=v) for v in self.actions),
            *(tag("RewardVar", vname=v) for v in "uv"),
        )

    def write(self):
        a, s, t, z = self.actions, self.before, self.after, self.signals
        start_xml, prior = self.section("InitialStateBelief", "", s)
        move_xml, moves = self.section("StateTransitionFunction", a + s, t)
        signal_xml, signals = self.section("ObsFunction", a + t, z)
        functions, reward = [], 0
        for name in "uv":
            parents = self.some(a + s + (t + z if name == "u" else ""))
            table = np.asarray(self.rng.normal(size=self.shape(parents)))
            functions.append(self.function("Func", name, parents, "", table))
            reward += np.einsum(f"{a}{s}{t},{a}{t}{z},{parents}->{s}{a}", moves, signals, table)
        sections = [tag("Discount", 0.5), self.variables(), start_xml, move_xml, signal_xml]
        text = tag("pomdpx", *self.rng.permutation([*sections, tag("RewardFunction", *functions)]))

        size, count = prior.size, moves.size // prior.size**2
        shown = np.zeros(self.shape(t), int)
        for v in self.seen:
            shown = shown * len(self.values[v]) + np.indices(shown.shape)[t.index(v)]
        shown = shown.ravel()
        signals = signals.reshape(count, size, -1, 1) * np.eye(shown.max() + 1)[shown][:, None]
        tables = moves.reshape(count, size, size), signals.reshape(count, size, -1)
        problem = oracle.Problem(*tables, reward.reshape(size, count), prior.ravel(), 0.5)
        return text, problem, shown.tolist() if self.seen else None


def test_random_models_in_every_spelling(tmp_path):
    for seed in range(200):
        text, problem, shown = Writer(seed).write()
        model = load_text(tmp_path, text)
        assert_same(model, problem)
        seen = model.initial_observation
        assert (None if seen is None else seen.tolist()) == shown


def test_the_sample_keeps_its_names(tmp_path):
    model = load_text(tmp_path, POMDPX)
    assert_same(model, PUMP)
    assert model.state_names == ("sound", "worn", "broken")
    assert model.action_names == ("run", "repair")
    assert model.initial_observation is None


def test_a_fully_observed_variable_is_seen_at_each_step_and_before_the_first(tmp_path):
    model = load_text(tmp_path, edited(POMDPX, '"false"', '"true"'))
    assert model.initial_observation.tolist() == [0, 1, 2]
    assert model.num_observations == 6
    assert model.observation_name(4) == "loud worn"


def test_an_mdp_needs_no_observation_and_no_initial_belief(tmp_path):
    text = re.sub(r"(?s)<(InitialStateBelief|ObsFunction|ObsVar).*</\1>", "", POMDPX)
    model = load_text(tmp_path, edited(text, '"false"', '"true"'))
    assert_same(model, PUMP._replace(observation=np.stack([np.eye(3)] * 2), prior=np.ones(3) / 3))
    assert "uniform" in model.notes[0]
    with pytest.raises(jb.ModelError, match="no <InitialStateBelief>"):
        load_text(tmp_path, text)


def test_a_row_is_renormalised_with_its_line(tmp_path):
    text = edited(POMDPX, "0 0.75 0.25", "0 0.7575 0.2525")
    with pytest.warns(jb.ModelWarning, match="line 29: .*'pump_0' = 'worn' summed to 1.01"):
        model = load_text(tmp_path, text)
    assert_same(model, PUMP)
    assert len(model.notes) == 1


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("0 0.75 0.25", "0 0.5 0.25", "'pump_1' given 'act' = 'run', 'pump_0' = 'worn' sums to"),
        ("0 0.75 0.25", "0 0 0", "sums to 0, not 1"),
        ("0 0.75 0.25", "0 1.25 -0.25", "-0.25 is negative"),
        ("0 0.75 0.25", "0.75 0.25", "needs 3 numbers, found 2"),
        ("4 4 -12.5", "4 inf -12.5", "finite number, found 'inf'"),
        ("<ValueTable>-3", "<ValueTable>uniform", "found 'uniform'"),
        ("run worn -", "run rusty -", "unknown 'pump_0' value 'rusty'"),
        ("run worn -", "run -", "one word for each of 'act', 'pump_0', 'pump_1'"),
        ("* - -", "- * -", "'identity' needs"),
        ("act pump_0", "act valve", "unknown variable 'valve'"),
        ("act pump_1", "act pump_0", "'pump_0' is a state's vnamePrev, but"),
        ("<Discount>0.9", "<Discount>9", "from 0 to 1"),
        ("<Discount>", "<Discount>1</Discount><Discount>", "only one <Discount>"),
        ("<Discount>", "<Horizon/><Discount>", "unknown element 'Horizon'"),
        ('fullyObs="false"', 'fullyObs="yes"', "true or false"),
        ("fullyObs", "observed", "unknown attribute 'observed'"),
        ('vname="noise"', 'vname="act"', "declared twice"),
        ('type="DD"', 'type="CONT"', "TBL or DD"),
        ('idref="coin"', 'idref="die"', "unknown template 'die'"),
        ('<Edge val="loud">', '<Edge val="quiet">', "second edge"),
        ('<Node var="pump_1">', '<Node var="pump_0">', "neither"),
        ('type="uniform"', 'type="persistent"', "cannot persist"),
        ('type="uniform" var="noise"', 'type="template" idref="coin"', "limit of 200 levels"),
        ("</Variable>", "</Variables>", "malformed"),
        ("<Discount>0.9", "<Discount>" + "<a>" * 300, "limit of 200 levels"),
        ("<ValueEnum>quiet loud</ValueEnum>", "<NumValues>100000000000</NumValues>", "limit of"),
        ("<pomdpx", '<!DOCTYPE pomdpx [<!ENTITY a "b">]><pomdpx', "entities"),
        ("<pomdpx", '<!DOCTYPE pomdpx SYSTEM "other.dtd"><pomdpx', "outside references"),
    ],
    ids=lambda text: text[:24],
)
def test_a_refusal_names_the_line_and_the_cause(tmp_path, old, new, cause):
    with pytest.raises(jb.ModelError, match=f"model: line {line_of(POMDPX, old)}: .*{cause}"):
        load_text(tmp_path, edited(POMDPX, old, new))


def with_variables(count):
    extra = (
        tag("StateVar", tag("NumValues", 2), vnamePrev=f"x{i}", vnameCurr=f"y{i}")
        for i in range(count)
    )
    return edited(POMDPX, "<Variable>", "<Variable>" + "".join(extra))


def with_factors(text, section, *factors):
    parts = (
        tag("CondProb", tag("Var", v), tag("Parent", parents), tag("Parameter", entries))
        for v, parents, entries in factors
    )
    return edited(text, f"<{section}>", f"<{section}>" + "".join(parts))


def entry(instance, numbers):
    return tag("Entry", tag("Instance", instance), tag("ProbTable", numbers))


def test_a_product_of_small_variables_is_limited(tmp_path):
    with pytest.raises(jb.ModelError, match="states are past the limit of 10,000,000"):
        load_text(tmp_path, with_variables(40))


def test_a_product_of_small_tables_is_limited(tmp_path):
    text = with_variables(14)
    for section, letter in (("InitialStateBelief", "x"), ("StateTransitionFunction", "y")):
        factors = [(f"{letter}{i}", "null", entry("-", "uniform")) for i in range(14)]
        text = with_factors(text, section, *factors)
    with pytest.raises(jb.ModelError, match=r"2,952,790,016 entries .* limit of 100,000,000"):
        load_text(tmp_path, text)


def test_each_variable_is_defined_once_and_without_a_cycle(tmp_path):
    text, section = with_variables(2), "InitialStateBelief"
    first, second = ("x0", "x1", entry("- -", "identity")), ("x1", "x0", entry("* *", 0.5))
    for factors, cause in [
        ([first], "does not define 'x1'"),
        ([first, first], "already defined"),
        ([first, second], "each other's parents"),
    ]:
        with pytest.raises(jb.ModelError, match=cause):
            load_text(tmp_path, with_factors(text, section, *factors))


def test_a_row_that_cannot_be_reached_may_be_left_out(tmp_path):
    start = ("x0", "pump_0", entry("sound -", "1 0") + entry("worn -", "0 1"))
    text = with_factors(with_variables(1), "InitialStateBelief", start)
    text = with_factors(text, "StateTransitionFunction", ("y0", "x0", entry("- -", "identity")))
    assert load_text(tmp_path, text).prior.tolist() == [0.75, 0, 0, 0, 0.25, 0]
    with pytest.raises(jb.ModelError, match="'x0' given 'pump_0' = 'worn' sums to 0"):
        load_text(tmp_path, edited(text, "worn -", "broken -"))


def test_templates_that_double_at_each_level_are_refused_unexpanded(tmp_path):
    def level(i):
        below = tag("SubDAG", type="template", idref=f"t{i + 1}" if i < 60 else "coin")
        edges = (tag("Edge", below, val=value) for value in ("run", "repair"))
        return tag("SubDAGTemplate", tag("Node", *edges, var="act"), id=f"t{i}")

    text = edited(POMDPX, 'idref="coin"', 'idref="t0"')
    text = edited(text, "</DAG>", "</DAG>" + "".join(map(level, range(61))))
    with pytest.raises(jb.ModelError, match=r"nodes .* limit of 2,000,000"):
        load_text(tmp_path, text)
