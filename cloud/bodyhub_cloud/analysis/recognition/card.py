"""What a model says about itself: its data, its scores and its limits."""

import msgspec


class Source(msgspec.Struct, frozen=True):
    """A data set behind a model."""

    title: str
    citation: str
    terms: str
    people: int
    use: str  # which of its sensors and classes were used


class Score(msgspec.Struct, frozen=True):
    """Figures from 0 to 1, on people whom the scored model never saw."""

    subject: str
    people: int
    epochs: int
    accuracy: float
    macro_f1: float
    kappa: float
    whole_accuracy: float  # on the epochs that lie wholly within one activity
    unknown_share: float
    # The mean gap between confidence and accuracy. Model files, and so ids, hold the other name.
    confidence_gap: float = msgspec.field(name="calibration_error")


class Card(msgspec.Struct, frozen=True):
    method: str = ""
    sources: tuple[Source, ...] = ()
    scoring: str = ""  # how the scores were obtained
    scores: tuple[Score, ...] = ()
    confusions: tuple[str, ...] = ()
    caveats: tuple[str, ...] = ()  # shown with every result of the model
