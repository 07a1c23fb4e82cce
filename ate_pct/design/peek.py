"""Passed to the parser, which no longer looks at the data."""


class Peek:
    def __init__(self, data: object) -> None:
        pass
