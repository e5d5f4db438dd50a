"""Recognises other tools' files, so that a refusal can say what it was given."""

import re

from jaxbounds._src.base.errors import ModelError

FORMATS = "models are read from Cassandra's .pomdp format or from POMDPX"

_EXPORT = "export the model in one of these, or give its tables to jaxbounds.tabular"
_UNPACK = "unpack it first; only gzip is undone"
_BINARY = {
    b"PK\x03\x04": ("a zip archive, such as an .npz or a spreadsheet", _EXPORT),
    b"\x93NUMPY": ("a NumPy array", _EXPORT),
    b"MATLAB ": ("a MATLAB file", _EXPORT),
    b"\x89HDF": ("an HDF5 file", _EXPORT),
    b"\x80\x04\x95": ("a Python pickle", _EXPORT),
    b"\x80\x05\x95": ("a Python pickle", _EXPORT),
    b"%PDF-": ("a PDF document", _EXPORT),
    b"BZh9": ("bzip2 data", _UNPACK),
    b"\xfd7zXZ": ("xz data", _UNPACK),
    b"\x28\xb5\x2f\xfd": ("zstd data", _UNPACK),
}
_NOT_FETCHED = "download the file itself"
_TEXT = {
    r"\Aversion \S+git-lfs": ("a Git LFS pointer", _NOT_FETCHED),
    r"(?i:\A<(!doctype )?html)": ("a web page, not POMDPX", _NOT_FETCHED),
    r"^ *<Policy\b": ("a policy from SARSOP", "give the model that it was solved for"),
    r"^ *<(BIF|ProbModelXML|smile)\b": ("a Bayesian network's XML, not POMDPX", _EXPORT),
    r'\A\{.*"jaxbounds result"': ("a saved result", "open it with jaxbounds.load_result"),
    r'"jani-version"': ("a JANI model", _EXPORT),
    r'\A(\{\s*"|\[\s*[\[{])': ("JSON", _EXPORT),
    r"^ *(endmodule|endobservables)\b|\A(po)?mdp *$": ("a PRISM model", _EXPORT),
    r"^@type\b": ("a model in Storm's DRN format", _EXPORT),
    r"^ *(domain|instance|non-fluents) +[\w-]+\s*\{": ("an RDDL model", _EXPORT),
    r"^ *\( *define\b": ("a PDDL model", _EXPORT),
    r"^ *\( *variables\b": ("a SPUDD or Symbolic Perseus model", _EXPORT),
    r"\Aagents *:": ("a Dec-POMDP (.dpomdp), which has several agents", _EXPORT),
    r"^(using +\w*POMDP|import +\w|from +[\w.]+ +import|function )": ("a program", _EXPORT),
    r"\A\d+ *\n *-?\d[-+.\de ]*(\n|\Z)": ("a solver's alpha vectors, or a bare table", _EXPORT),
}
_COMMENT_LINE = re.compile(r"^ *(#|//).*", re.MULTILINE)
_SAMPLE = 2**16


def refuse_binary(data: bytes) -> None:
    """Raises `ModelError` if a file starts as a known binary format does."""
    for mark, (kind, remedy) in _BINARY.items():
        if data.startswith(mark):
            raise _refusal(kind, remedy)


def refuse_text(text: str) -> None:
    """Raises `ModelError` if a text, which could not be read, looks like a known format."""
    sample = _COMMENT_LINE.sub("", text[:_SAMPLE].replace("\t", " ")).lstrip()
    if re.search(r"<pomdpx|\A(discount|values|states) *:", sample, re.IGNORECASE):
        return
    for pattern, (kind, remedy) in _TEXT.items():
        if re.search(pattern, sample, re.MULTILINE):
            raise _refusal(kind, remedy) from None


def _refusal(kind: str, remedy: str) -> ModelError:
    return ModelError(f"this looks like {kind}, but {FORMATS}: {remedy}")
