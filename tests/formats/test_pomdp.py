"""The `.pomdp` reader: every form of the format, and every refusal."""

import tracemalloc

import numpy as np
import oracle
import pytest
from formats.support import POMDP, PUMP, assert_same, dense, edited, line_of, load_text

import jaxbounds as jb

AWKWARD = ["T", "O", "R", "start", "states", "identity", "reset", "include", "1e3", "77", "nan"]


class Writer:
    """Writes random statements, and applies each to dense arrays as the format says."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.sizes = dict(zip("saz", rng.integers(1, 5, 3).tolist(), strict=True))
        self.names = {
            key: list(rng.permutation(AWKWARD)[:size]) if size > 1 and rng.random() < 0.6 else None
            for key, size in self.sizes.items()
        }
        self.axes = {"T": "ass", "O": "asz", "R": "assz"}
        self.tables = {k: np.zeros([self.sizes[x] for x in v]) for k, v in self.axes.items()}
        self.lines = []

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def refer(self, key, index):
        if isinstance(index, slice):
            return "*"
        return self.pick(self.names[key][index], str(index)) if self.names[key] else str(index)

    def spell(self, values):
        forms = [self.pick("{!r}", "{:.17e}", "{:+.17E}").format(float(v)) for v in values.flat]
        return "".join(self.pick(" ", "\t", "\n", " # T: 1\n") + form for form in forms)

    def say(self, keyword, fields, body):
        keyword = self.pick(keyword, keyword.lower(), keyword.upper())
        self.lines.append(self.pick(":", " : ", ": ", "\n:").join([keyword, *fields]) + body)

    def assign(self, table, index, values, word=None):
        self.tables[table][tuple(index)] = values
        fields = [self.refer(key, i) for key, i in zip(self.axes[table], index, strict=False)]
        colon = self.pick("", "", " :") if len(index) == len(self.axes[table]) else ""
        self.say(table, fields, f" {word}" if word else colon + self.spell(np.asarray(values)))

    def index(self, table, depth):
        keys = self.axes[table][:depth]
        return [self.pick(slice(None), *range(self.sizes[key])) for key in keys]

    def start(self):
        size = self.sizes["s"]
        chosen = self.rng.permutation(size)[: self.rng.integers(1, size + 1)]
        form = self.pick("none", "uniform", "one", "row", "include", "exclude")
        prior = np.isin(np.arange(size), chosen[:1] if form == "one" else chosen) * 1.0
        if form == "row":
            prior = oracle.random_rows(self.rng, (size,), 0.3)
            self.say("start", [""], self.spell(prior))
        elif form == "one":
            self.say("start", [self.refer("s", chosen[0])], "")
        elif form in ("include", "exclude"):
            listed = np.flatnonzero(prior == (form == "include"))
            self.say(f"start {form}", [" ".join(self.refer("s", s) for s in listed)], "")
        else:
            prior = np.ones(size)
            if form == "uniform":
                self.say("start", ["uniform"], "")
        return prior / prior.sum()

    def scribble(self, table, prior):
        shape = self.tables[table].shape
        depth = self.pick(*range(2 if table == "R" else 1, len(shape) + 1))
        index, word = self.index(table, depth), self.pick(None, "uniform", "identity", "reset")
        if table == "R":
            self.assign(table, index, self.rng.normal(size=shape[depth:]))
        elif depth == 3:
            self.assign(table, index, self.pick(0.0, self.rng.random()))
        elif word == "uniform":
            self.assign(table, index, 1 / shape[2], word)
        elif word == "identity" and depth == 1 and shape[1] == shape[2]:
            self.assign(table, index, np.eye(shape[1]), word)
        elif word == "reset" and table == "T":
            self.assign(table, index, prior, word)
        else:
            self.assign(table, index, oracle.random_rows(self.rng, shape[depth:], 0.4))

    def mend(self, table):
        for index in np.argwhere(abs(self.tables[table].sum(axis=2) - 1) > 1e-14).tolist():
            old = self.tables[table][tuple(index)].copy()
            new = oracle.random_rows(self.rng, old.shape, 0.5)
            for column in np.flatnonzero(old != new):
                self.assign(table, [*index, column], new[column])

    def write(self):
        sign, discount = self.pick(1, -1), self.pick(1.0, 0.95, 0.0)
        self.say("values", [self.pick("cost", "COST") if sign < 0 else "reward"], "")
        self.say("discount", [""], self.spell(np.array(discount)))
        for key, keyword in zip("saz", ("states", "actions", "observations"), strict=True):
            self.say(keyword, [" ".join(self.names[key] or [str(self.sizes[key])])], "")
        prior = self.start()
        self.rng.shuffle(self.lines)
        for table in ["R", *self.rng.choice(list("TOR"), 12).tolist()]:
            self.scribble(table, prior)
        self.mend("T")
        self.mend("O")
        t, o, r = self.tables.values()
        reward = sign * np.einsum("ast,atz,astz->sa", t, o, r)
        text = self.pick("\n", "\n\n", " ").join(self.lines)
        return text, oracle.Problem(t, o, reward, prior, discount)


def test_random_models_in_every_spelling(tmp_path):
    for seed in range(400):
        text, problem = Writer(seed).write()
        assert_same(load_text(tmp_path, text), problem)


def test_the_sample_keeps_its_names(tmp_path):
    model = load_text(tmp_path, POMDP)
    assert_same(model, PUMP)
    assert model.state_names == ("sound", "worn", "broken")
    assert model.action_names == ("run", "repair")
    assert model.observation_name(1) == "loud"
    assert model.notes == ()


def test_costs_are_negated_and_noted(tmp_path):
    model = load_text(tmp_path, edited(POMDP, "reward", "cost"))
    assert_same(model, PUMP._replace(reward=-PUMP.reward))
    assert "costs were negated" in model.notes[0]


def test_a_sign_may_stand_apart(tmp_path):
    assert_same(load_text(tmp_path, edited(POMDP, "-12.5", "- 12.5")), PUMP)


@pytest.mark.parametrize("names", ["1 2 3", "2 0 1", "0.5 -1 1e2", "uniform T cost"])
def test_names_come_before_positions(tmp_path, names):
    text = POMDP
    for old, new in zip(["sound", "worn", "broken"], names.split(), strict=True):
        text = text.replace(old, new)
    assert_same(load_text(tmp_path, text), PUMP)


def test_a_plain_start_may_list_states(tmp_path):
    model = load_text(tmp_path, edited(POMDP, "0.75 0.25 0\n", "sound broken\n"))
    assert model.prior.tolist() == [0.5, 0, 0.5]


def test_equal_rewards_are_not_rounded_by_their_mean(tmp_path):
    model = load_text(tmp_path, POMDP + "R: * : * : * : loud 0.1\nR: * : * : * : quiet 0.1")
    assert (dense(model).reward == 0.1).all()


def test_rewards_are_averaged_over_the_renormalised_row(tmp_path):
    text = edited(POMDP, "0 0.75 0.25", "0 0.7575 0.2525")
    with pytest.warns(jb.ModelWarning, match="line 11: .* 'run' and state 'worn' summed to 1.01"):
        assert_same(load_text(tmp_path, text), PUMP)


@pytest.mark.filterwarnings("error")
def test_a_row_that_is_nearly_right_is_renormalised_quietly(tmp_path):
    model = load_text(tmp_path, edited(POMDP, "0.9 0.1", "0.900045 0.100005"))
    assert_same(model, PUMP)
    assert "line 17" in model.notes[0]


def test_a_file_with_no_reward_may_be_cut_off(tmp_path):
    with pytest.warns(jb.ModelWarning, match="cut off"):
        load_text(tmp_path, POMDP[: POMDP.index("R:")])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("0 0.75 0.25", "0 0.5 0.25", "'run' and state 'worn' sums to 0.75"),
        ("0 0.75 0.25", "0 1.25 -0.25", "-0.25 is negative, in 'T: run'"),
        ("0 0.75 0.25", "0 0,75 0,25", "'0,75'; use a point"),
        ("0.9 0.1", "0.9 nan", "finite number, found 'nan'"),
        ("-12.5", "-1e999", "finite number, found '-1e999'"),
        ("-12.5", "1_0", "found '1_0'"),
        ("-12.5", "-12.5 3", "needs one number, found 2"),
        ("-12.5", "uniform", "found 'uniform'"),
        ("T: run\n0.875", "T: run\n", "needs 3 x 3 numbers, found 8"),
        ("T: repair", "T: mend", "unknown action 'mend'"),
        ("T: repair", "T: 2", "unknown action '2'"),
        ("T: repair", "TT: repair", "'TT:' is no part of the format"),
        ("* reset", "* identity", "'identity' cannot follow"),
        ("* uniform", "* identity", "as many observations as states"),
        ("* uniform", "* reset", "'reset' cannot follow"),
        ("R: repair : * : * : *", "R: repair  ", "must also name a state"),
        ("R: repair : *", "R: repair : ", "a name is missing"),
        ("start: 0.75 0.25 0", "start: 0 0 0", "prior sums to 0"),
        ("start: 0.75 0.25 0", "start: 0 1", "needs 3 probabilities, found 2"),
        ("start: 0.75 0.25 0", "start: rusty", "unknown state 'rusty'"),
        ("start: 0.75 0.25 0", "start exclude: *", "leaves no state"),
        ("discount: 0.9", "discount: 1.5", "from 0 to 1, not '1.5'"),
        ("values: reward", "values: profit", "'reward' or 'cost'"),
        ("values: reward", "discount: 0.5", "already given, on line 2"),
        ("sound worn broken", "sound worn worn", "'worn' is listed twice"),
        ("sound worn broken", "sound * broken", "wildcard"),
        ("states: sound worn broken", "states: 2.5", "whole number"),
        ("states: sound worn broken", "states: 100000000000", "limit of 10,000,000"),
        ("states: sound worn broken", "states: " + "9" * 5000, "limit of 10,000,000"),
        ("actions: run repair", "actions: 10001", "limit of 10,000"),
        ("# A pump", "A pump", "comments start with '#'|expected a keyword"),
    ],
    ids=lambda text: text[:24],
)
def test_a_refusal_names_the_line_and_the_cause(tmp_path, old, new, cause):
    with pytest.raises(jb.ModelError, match=f"model: line {line_of(POMDP, old)}: .*({cause})"):
        load_text(tmp_path, edited(POMDP, old, new))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (edited(POMDP, "discount: 0.9", ""), "no 'discount:' line"),
        (edited(POMDP, "observations: quiet loud", ""), "no 'observations:' line before line 9"),
        (edited(POMDP, "O: * uniform", ""), "no 'O:' line gives this row.*'worn'"),
        (edited(POMDP, "start: 0.75 0.25 0", "") + "start: worn", "before any 'reset'"),
        (POMDP.replace("sound", "1").replace(": broken", ": 2"), "line 18: .*ambiguous"),
        (POMDP.replace("sound", "uniform").replace("0.75 0.25 0", "uniform"), "line 7: .*ambig"),
        ("states: 9000000 actions: 9000 observations: 1", "pairs .* limit of 100,000,000"),
        (
            "discount: 1 states: 50000 actions: 1 observations: 1 T: * uniform",
            "entries of the T table are past the limit of 100,000,000",
        ),
    ],
    ids=range(8),
)
def test_faults_of_the_whole_file(tmp_path, text, cause):
    with pytest.raises(jb.ModelError, match=cause):
        load_text(tmp_path, text)


def test_wildcards_make_no_dense_table(tmp_path):
    text = """discount: 0.9 states: 30000 actions: 2 observations: 30000
        T: * uniform   T: * : * : * 0   T: 0 identity   T: 1 : * : 7 1   O: * identity
        R: * : * : * : * -1   R: * : * : 7 : * 5   R: 0 : * : * : 9 2"""
    tracemalloc.start()
    try:
        model = load_text(tmp_path, text)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 50e6
    assert model.params.reward[[0, 7, 9]].tolist() == [[-1, 5], [5, 5], [2, 5]]


def test_means_do_not_depend_on_how_they_are_chunked(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxbounds._src.formats.matrices._CHUNK", 3)
    for seed in range(30):
        text, problem = Writer(seed).write()
        assert_same(load_text(tmp_path, text), problem)
