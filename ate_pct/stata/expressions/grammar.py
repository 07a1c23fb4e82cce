"""The grammar of expressions, with the precedence of [U] 13.2.5."""

from __future__ import annotations

from functools import cache, lru_cache

from lark import Lark, Token, Tree, UnexpectedInput

from ate_pct.stata.errors import invalid_syntax

Node = Tree[Token]

# The manual ranks the comparisons so. A chain is refused if left to right would read it otherwise.
_RANKS = ("!=", ">", "<", "<=", ">=", "==")
_GRAMMAR = r"""
?stack: row (STACK row)*                    // joins are for matrices only
?row: either (COMMA either)*

?either: both (OR both)*
?both: compared (AND compared)*
?compared: sum (COMPARISON sum)*
?sum: product ((PLUS | MINUS) product)*
?product: signed ((TIMES | OVER) signed)*
?signed: power | (PLUS | MINUS) signed -> unary
?power: negated (POWER exponent)*
?exponent: negated | (PLUS | MINUS) exponent -> unary
?negated: atom | NOT exponent -> unary

?atom: NUMBER -> number
     | STRING -> string
     | STRING LABEL -> labelled
     | DATE -> date
     | NAME -> name
     | OPERATED -> operated
     | COEFFICIENT -> coefficient
     | RESULT -> result
     | NAME "(" [_arguments] ")" -> call
     | "(" stack ")"
     | "[" stack "]"
     | atom "[" either "]" -> subscript
     | atom "[" index "," index "]" -> element
     | atom "'" -> transposed
_arguments: either | _arguments "," either
?index: either | either ".." either -> span | either "..." -> span

DATE.6: /(t[dmqhw]|[dmq])\(\s*\d+[-\/. a-zA-Z][-\/. \w]*\)/
LABEL: /:\w+/
COEFFICIENT.5: /_(b|se|coef)\s*\[[^\]]*\]/
RESULT.4: /[rec]\(\s*\w+\s*\)/
OPERATED.3: /(\d+(?!\.[eE][-+]?\d)|([LFDSlfds]\d*\.?)*[LFDSlfds]\d*)\.[^\W\d]\w*/
NUMBER.2: /(\d+(\.(?!\.)\d*)?|\.\d+)([eEdD][-+]?\d+)?|\.(?!\.)([a-z](?!\w))?/
STRING: /`"((?!`"|"').|`".*?"')*"'|"[^"]*"/
NAME: /[^\W\d]\w*/
STACK: "\\"
COMMA: ","
OR: "|"
AND: "&"
COMPARISON.2: "==" | ">=" | "<=" | "!=" | "~=" | "<" | ">"
PLUS: "+"
MINUS: "-"
TIMES: "*"
OVER: "/"
POWER: "^"
NOT: "!" | "~"
%ignore /\s+/
"""


@cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, start="stack", parser="lalr", maybe_placeholders=False)


@lru_cache(maxsize=1024)
def parse(text: str) -> Node:
    try:
        tree = _parser().parse(text)
    except UnexpectedInput as error:
        raise invalid_syntax(text, "an expression") from error
    for chain in tree.find_data("compared"):
        symbols = [str(symbol).replace("~", "!") for symbol in chain.children[1::2]]
        if symbols != sorted(symbols, key=_RANKS.index):
            raise invalid_syntax(text, "& between two comparisons, or parentheses around one")
    return tree


def expression_length(text: str) -> int:
    """The length of the longest expression with which the text starts; 0 if there is none."""
    parser, length = _parser().parse_interactive(text), 0
    try:
        for token in parser.lexer_thread.lex(parser.parser_state):
            if token == "," and length == len(text[: token.start_pos].rstrip()):
                break
            parser.feed_token(token)
            if "$END" in parser.accepts():
                length = token.end_pos or 0
    except UnexpectedInput:
        pass
    return length
