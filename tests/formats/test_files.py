"""What both readers owe any file: other editors' bytes, damage, and the public models."""

import codecs
import gzip
import json
import random
import re

import numpy as np
import pytest
from formats.support import POMDP, POMDPX, PUMP, assert_same, dense, load_text, value

import jaxbounds as jb
from jaxbounds._src.formats import limits

both = pytest.mark.parametrize("text", [POMDP, POMDPX], ids=["pomdp", "pomdpx"])


def accented(text):
    return text.replace("A pump", "Une pompe usée \x85 T: x")


def other_case(text):
    if text is POMDP:
        return re.sub(r"\w+:|reward|uniform|reset", lambda word: word[0].swapcase(), text)
    keywords = r'</?\w+| \w+=|identity|null|(?<=type=")\w+|false'
    head, body = text.split("\n", 1)
    return head + "\n" + re.sub(keywords, lambda word: word[0].upper(), body)


SAVED_AS = {
    "utf-8 mark": lambda text: accented(text).encode("utf-8-sig"),
    "utf-16": lambda text: accented(text).encode("utf-16"),
    "utf-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "latin-1": lambda text: accented(text).encode("latin-1"),
    "latin-1 after a mark": lambda text: codecs.BOM_UTF8 + accented(text).encode("latin-1"),
    "windows": lambda text: text.replace("\n", "\r\n") + "\x1a",
    "old mac": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: text.replace(" ", "\t"),
    "no-break spaces": lambda text: text.replace(" ", "\xa0"),
    "latin-1 no-break spaces": lambda text: text.replace(" ", "\xa0").encode("latin-1"),
    "empty lines": lambda text: "\n \n" + text.replace("\n", "\n\n"),
    "no last line end": str.rstrip,
    "other case": other_case,
    "scientific": lambda text: text.replace("0.75", "7.5E-1").replace("0.25", ".25e+0"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "gzip of utf-16": lambda text: gzip.compress(text.encode("utf-16")),
}


@both
@pytest.mark.parametrize("form", SAVED_AS)
def test_the_editor_does_not_matter(tmp_path, text, form):
    model = load_text(tmp_path, SAVED_AS[form](text))
    assert_same(model, PUMP)
    assert model.state_names == ("sound", "worn", "broken")


@both
@pytest.mark.parametrize("name", ["a.POMDP", "a.PomdpX", "a.pomdp.gz", "a.txt"])
def test_the_extension_does_not_matter(tmp_path, text, name):
    assert_same(load_text(tmp_path, text, name), PUMP)


def test_xml_may_declare_its_encoding(tmp_path):
    text = POMDPX.replace("ISO-8859-1", "KOI8-R").replace("worn", "износ")
    assert load_text(tmp_path, text.encode("koi8-r")).state_names[1] == "износ"


@pytest.mark.parametrize("end", ["\r", "\r\n"])
def test_lines_are_counted_under_any_line_end(tmp_path, end):
    with pytest.raises(jb.ModelError, match="line 17: "):
        load_text(tmp_path, POMDP.replace("0.9 0.1", "0.9 x").replace("\n", end))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (codecs.BOM_UTF8 + b" \n", "empty"),
        ("# nothing\n", "empty"),
        (b"\x89PNG\r\n\x1a\n\0\0", "not text"),
        (POMDP[: POMDP.index("actions")], "cut off"),
        (POMDP[: POMDP.index("0 0 1")], "cut off"),
        (POMDP[:-6], "cut off"),
        (POMDPX[:-20], "cut off"),
        (POMDP.encode("utf-16")[:-1], "cut off"),
        (gzip.compress(POMDP.encode())[:-9], "cut off"),
        ("<html></html>", "not POMDPX"),
    ],
    ids=range(11),
)
def test_a_damaged_file_is_named(tmp_path, content, cause):
    with pytest.raises(jb.ModelError, match=f"model: .*{cause}"):
        load_text(tmp_path, content)


def test_a_path_that_is_no_file(tmp_path):
    with pytest.raises(jb.ModelError, match="absent: no such file"):
        jb.load(tmp_path / "absent")
    with pytest.raises(jb.ModelError, match="is a folder"):
        jb.load(tmp_path)
    with pytest.raises(ValueError, match="must name a file"):
        jb.load(3)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_text_is_limited_after_decompression(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(limits, "FILE_BYTES", 2**20)
    with pytest.raises(jb.ModelError, match="limit of 1 MiB"):
        load_text(tmp_path, pack(b" " * 2**21))


def test_a_gzip_file_that_states_a_vast_size_is_not_read_to_its_end(tmp_path):
    data = gzip.compress(b" " * 2**26, 1)[:-4] + (2**31).to_bytes(4, "little")
    with pytest.raises(jb.ModelError, match="limit of 512 MiB, or the file is cut off"):
        load_text(tmp_path, data)


def test_a_table_is_limited_by_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "safe_memory", lambda: 2**27)
    with pytest.raises(jb.ModelError, match="half of the free memory"):
        load_text(tmp_path, "discount: 1 states: 3000 actions: 1 observations: 1 T: * uniform")


@both
def test_messages_escape_control_characters(tmp_path, text):
    with pytest.raises(jb.ModelError) as caught:
        load_text(tmp_path, text.replace("-12.5", "\x9b2J\u202e"))
    assert str(caught.value).isprintable()


JUNK = [*':*-#<>/"\n\0\ufeffé', "", "0", "1", "2", "-1", "1e308", "1e-320", "99999999999", "nan"]


def mutate(text, rng):
    pieces = re.findall(
        r"<Entry>.*|[\w.-]+|\s+|." if rng.random() < 0.3 else r"[\w.-]+|\s+|.", text
    )
    if rng.random() < 0.3:
        pieces = text.splitlines(keepends=True)
    # In XML, changing only values leaves more files that get past the parser.
    spots = [i for i, piece in enumerate(pieces) if piece.strip() and piece[0] not in '<>/="']
    spots = [i for i in spots if not (pieces[i][0].isupper() and "<" in text)] or [0]
    for _ in range(rng.randint(1, 3)):
        i, other = rng.choice(spots), pieces[rng.choice(spots)]
        pieces[i] = rng.choice([other, other, rng.choice(JUNK), f"{pieces[i]} {other}"])
    data = "".join(pieces).encode()
    return data[: rng.randrange(len(data))] if rng.random() < 0.05 else data


@both
@pytest.mark.filterwarnings("ignore::jaxbounds.ModelWarning")
def test_fuzzing_gives_a_model_or_a_model_error(tmp_path, text):
    rng, loaded = random.Random(0), 0
    for _ in range(1500):
        try:
            problem = dense(load_text(tmp_path, mutate(text, rng)))
        except jb.ModelError:
            continue
        loaded += 1
        assert np.isfinite(problem.reward).all()
        for table in (problem.transition, problem.observation, problem.prior):
            assert np.allclose(table.sum(axis=-1), 1)
    assert 30 < loaded < 1200


def test_public_pomdp_files_have_their_exact_values(corpus):
    reference = json.loads((corpus / "reference.json").read_text())
    exact = {name: entry["exact"] for name, entry in reference.items() if "exact" in entry}
    assert exact
    for name, values in exact.items():
        model = jb.load(corpus / name)
        for horizon in range(1, min(len(values), 4) + 1):
            expected = pytest.approx(values[str(horizon)], rel=2e-5, abs=2e-5)
            assert value(model, horizon) == expected, (name, horizon)


def test_a_public_file_with_a_foreign_line_is_refused(corpus):
    with pytest.raises(jb.ModelError, match="line 41: 'OO:'"):
        jb.load(corpus / "floatreset.pomdp")


@pytest.mark.parametrize(
    ("first", "second", "horizon"),
    [
        ("Tiger.pomdpx", "tiger.numeric.pomdp", 5),
        ("Hallway.pomdpx", "Hallway.pomdp", 3),
        ("Hallway2.pomdpx", "Hallway2.pomdp", 3),
        ("rocksample_1x3_DD.pomdpx", "rocksample_1x3_TBL.pomdpx", 5),
    ],
)
def test_two_spellings_of_a_public_model_agree(corpus, first, second, horizon):
    expected = value(jb.load(corpus / second), horizon)
    assert value(jb.load(corpus / first), horizon) == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize(
    ("name", "sizes", "starts"),
    [
        ("TagAvoid.pomdpx", (870, 5, 30 * 29), 29),
        ("RockSample_7_8.pomdpx", (12800, 13, 2 * 50), 1),
        pytest.param("RockSample_11_11.pomdpx", (249856, 16, 2 * 122), 1, marks=pytest.mark.slow),
    ],
)
def test_public_files_with_a_fully_observed_variable(corpus, name, sizes, starts):
    model = jb.load(corpus / name)
    assert (model.num_states, model.num_actions, model.num_observations) == sizes
    assert len(set(model.initial_observation[model.prior > 0])) == starts
