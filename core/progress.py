"""How long work tells of its progress."""


class Progress:
    """Says nothing. The command line overrides it with a bar."""

    def stage(self, name: str, total: int | None = None) -> None:
        """A new stage begins, of `total` units if that is known."""

    def update(self, done: int) -> None:
        """So many units of the stage are done."""

    def expect(self, total: int) -> None:
        """The stage is now estimated to take so many units in all."""

    def note(self, text: str) -> None:
        """Something that the user should hear now."""
