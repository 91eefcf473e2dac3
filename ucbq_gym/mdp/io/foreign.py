"""Naming the model formats that are not read, so that none is taken for something else."""

import re

_CASSANDRA, _PRISM, _EXPLICIT = (
    "Cassandra's POMDP and MDP format",
    "the PRISM language",
    "PRISM's explicit format",
)
FOREIGN = {
    **dict.fromkeys((".pomdp", ".mdp"), _CASSANDRA),
    **dict.fromkeys((".prism", ".nm", ".pm", ".sm"), _PRISM),
    **dict.fromkeys((".tra", ".sta", ".lab", ".srew", ".trew"), _EXPLICIT),
    **dict.fromkeys((".pkl", ".pickle"), "Python's pickle format, which can run code"),
    ".pomdpx": "the POMDPX format",
    ".drn": "Storm's DRN format",
    ".jani": "the JANI format",
    ".rddl": "the RDDL language",
    ".pddl": "the PDDL language",
    ".mat": "MATLAB's format",
    ".npy": "NumPy's format for one array",
    ".parquet": "the Parquet format",
}
_SIGNS = {
    _CASSANDRA: r"^\s*(discount|states|observations)\s*:",
    _PRISM: r"^\s*(mdp|dtmc|ctmc|pomdp|endmodule)\s*(//.*)?$(?s:.*)\bmodule\b",
    _EXPLICIT: r"\A\s*(#.*\n)*(mdp|dtmc|\d+ \d+( \d+)?) *\n\d+ \d+ [\d.]+",
    "Storm's DRN format": r"^@type:",
    "the Moving AI map format": r"\Atype octile",
}


def sniff(text: str) -> str | None:
    return next(
        (name for name, sign in _SIGNS.items() if re.search(sign, text[:20_000], re.M)), None
    )


def refusal(name: str | None) -> ValueError:
    what = f"It is in {name}, a format" if name else "It is in a format"
    return ValueError(
        f"{what} that ucbq-gym does not read. Convert it to a CSV or workbook table with the "
        "columns state, action, next_state, probability and reward, or read it yourself and use "
        "FiniteMDP(transitions, rewards) or FiniteMDP.from_table."
    )
