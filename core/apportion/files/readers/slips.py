"""The slips of people who type YAML by hand.

A parser complains where it can go no further, which is often a line after the slip, and in its own
terms. So the lines up to that one are searched for what was really typed wrong.
"""

import re
from collections.abc import Callable, Sequence

from apportion.model.agent import Agent, Entry
from apportion.model.names import key_of
from apportion.model.wording import quote, some

_KEY = r"[A-Za-z_]\w*"
_ITEM = r"^ *(?:- +)?"
_AGENT_KEY = "|".join(Agent.model_fields)
_QUOTED = re.compile(r"""(?<![^\s\[{,])("(?:[^"\\]|\\.)*"|'(?:[^']|'')*')""")
_COMMENT = re.compile(r"(^|\s)#.*")
_SWALLOWED = re.compile(rf"[\s;]({_AGENT_KEY}|kind|c[012])[:=]\S")
_CUT_NAME = re.compile(r"(?:id|group): +([^\s\"'#][^#,{}]*? +#\w[^,}]*)")
_MAX_LINE_CHARS = 2000
_MAX_LINES_BACK = 200

# Each is tried on a line without its quoted text and its comment.
_RULES: list[tuple[str, Callable[[re.Match[str]], str]]] = [
    (r"^ *\t|^ *-\t", lambda m: "indent with spaces, not with tabs"),
    (rf"{_KEY}：", lambda m: f"replace the wide colon in {quote(m[0])} with ':' and a space"),
    (rf"^ *-({_KEY}:|\{{)", lambda m: "put a space after the dash"),
    (r"^ *([–—•*]) ", lambda m: f"start an item with '-', not with {quote(m[1])}"),
    (r"^ *//", lambda m: "a comment starts with #, not with //"),
    (
        rf"{_ITEM}({_KEY}):([^\s:/][^\s,]*)",
        lambda m: f"put a space after the colon, as in {quote(f'{m[1]}: {m[2]}')}",
    ),
    (rf"{_ITEM}({_KEY}) *[=;]", lambda m: f"write a colon after the key, as in '{m[1]}: ...'"),
    (rf"{_ITEM}({_KEY})( +[^\s:][^:]*| +\{{.*)?$", lambda m: f"put a colon after {quote(m[1])}"),
    (rf"(?:[{{,] *{_KEY}: +[^\s,{{}}\[][^,{{}}]*?|[}}\]]);? +({_KEY}):", lambda m: _comma(m[1])),
    (rf"{_ITEM}{_KEY}: +[^\s{{\[][^:]*, *{_KEY}: ", lambda m: "put { } around keys on one line"),
    (rf"{_ITEM}{_KEY}: +({_AGENT_KEY}|kind): ", lambda m: f"start a new line at {quote(m[1])}"),
    (rf"{_ITEM}{_KEY}: +[^\s{{\[][^:]*:( |$)", lambda m: "put quotes around a value with a colon"),
    (r""": +(["'])(?!\1)""", lambda m: f"the quote {m[1]} is never closed"),
    (r": +([@%`])", lambda m: f"put quotes around a value that starts with {m[1]}"),
]


def _comma(key: str) -> str:
    return f"a comma is missing before {quote(key)}"


def _code(line: str) -> str:
    return _COMMENT.sub("", _QUOTED.sub('""', line[:_MAX_LINE_CHARS])).rstrip()


def _indent(code: str) -> int:
    """Of the key, which stands behind any dash."""
    return len(code) - len(code.lstrip(" -"))


def _open_brackets(code: str) -> int:
    return sum(map(code.count, "{[")) - sum(map(code.count, "}]"))


def find_slip(
    rows: list[str], at: int, opened: int | None, is_flow: bool
) -> tuple[int, str] | None:
    """The line and the cause. The parser stopped in line `at`, in what it `opened`; all from 0."""
    earlier = range(at - 1, max(at - _MAX_LINES_BACK, -1), -1)
    before = next((k for k in earlier if _code(rows[k])), None)
    if is_flow and opened is not None and opened < at:
        if cut := _CUT_NAME.search(rows[opened][:_MAX_LINE_CHARS]):
            return opened, _quote_the_hash(cut[1])
        code, head = _code(rows[at]), _code(rows[opened])
        has_left = len(code) - len(code.lstrip()) <= _indent(head) and not code.endswith("}")
        if has_left or code.lstrip().startswith("- "):
            bracket = "{" if head.count("{") > head.count("}") else "["
            return opened, f"a {bracket} in this line is never closed"
        if before is not None and not _code(rows[before]).endswith((",", "{", "[", ":")):
            return before, "a comma is missing at the end of this line"
    for k in (before, at, opened):
        if k is None:
            continue
        for pattern, cause in _RULES:
            if found := re.search(pattern, _code(rows[k])):
                return k, cause(found)
    code = _code(rows[at])
    if is_flow or not code or before is None:
        return None
    if _open_brackets(code) < 0:
        return at, "this line closes more brackets than it opens"
    if code.endswith(("},", "],")):
        return at, "remove the comma at the end of this line"
    above = _code(rows[before])
    if _indent(code) != _indent(above) or code.lstrip()[0] != above.lstrip()[0]:
        return at, (
            f"the indentation does not fit that of line {before + 1}; keys that belong together "
            "start in the same column, and so do the dashes of a list"
        )
    return None


def swallowed_key(value: str, *, is_flow: bool) -> str | None:
    """Advice for a value with no quotes, such as `a min:10`, that runs on into the next key."""
    if found := _SWALLOWED.search(value):
        mend = _comma(found[1]) if is_flow else f"start a line with {quote(found[1])}"
        return f"{quote(value)} is read as one value; {mend}, and put a space after its colon"
    return None


def cut_name(line: str) -> str | None:
    """Advice for a name such as `Unit #1`, which a comment cuts short."""
    found = _CUT_NAME.search(line[:_MAX_LINE_CHARS])
    return _quote_the_hash(found[1]) if found else None


def _quote_the_hash(name: str) -> str:
    return f"# starts a comment; if it is part of the name, quote it: {quote(name.strip())}"


def unknown_heard(agents: Sequence[Entry]) -> list[str]:
    """A warning for ids in `hears` that may be a guest's, or a slip such as [r2 r3]."""
    heard = {name for agent in agents for name in agent.hears or ()}
    listed = {key_of(agent.id) for agent in agents} if heard else set()
    unknown = some(quote(name) for name in sorted(heard) if key_of(name) not in listed)
    warning = f"hears: no agent is called {unknown}; that counts only once such a guest joins"
    return [warning] if unknown else []
