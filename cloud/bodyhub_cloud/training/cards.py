"""Writes a model's card, and sets it out for reading."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from bodyhub_cloud.analysis.recognition.card import Card, Score, Source
from bodyhub_cloud.analysis.recognition.model import SENSORS, Model
from bodyhub_cloud.analysis.recognition.model_file import save_model
from bodyhub_cloud.analysis.vocabulary import STILL_ACTIVITIES, Activity
from bodyhub_cloud.training.examples import Examples
from bodyhub_cloud.training.fitting import Method
from bodyhub_cloud.training.pooling import ALL, GAIT, Use
from bodyhub_cloud.training.report.text import Table, decimal, percent, words
from bodyhub_cloud.training.scores import score
from bodyhub_cloud.training.validation import Outcome

# What a placement cannot see, whatever the data.
_BLIND_SPOTS = {
    "thigh": "one thigh sensor cannot tell lying on the back from sitting",
    "chest": "a chest sensor often confuses sitting with standing",
    "ankle": "an ankle sensor cannot tell lying from sitting with the legs up, "
    "and often confuses sitting with standing",
}
_EVERYDAY = (*STILL_ACTIVITIES, *sorted(GAIT), Activity.CYCLING)


def make_card(
    model: Model,
    method: Method,
    uses: Sequence[Use],
    examples: Examples,
    outcome: Outcome | None,
    scoring: str,
) -> Card:
    taught = set(np.unique(examples.person).tolist())
    sources = tuple(
        Source(credit.title, credit.citation, credit.terms, people, _describe_use(use))
        for use in uses
        if (people := len(taught & use.dataset.people.keys()))
        for credit in [use.dataset.credit]
    )
    parts = outcome.by_dataset([use.dataset for use in uses]) if outcome else {}
    if outcome and len(parts) > 1:
        parts["All"] = outcome
    confusions = score(outcome.predictions).confusions() if outcome else []
    return Card(
        method=str(method),
        sources=sources,
        scoring=scoring,
        scores=tuple(card_score(subject, part) for subject, part in parts.items()),
        confusions=tuple(
            f"{words(truth)} is called {words(called)} in {share:.0%} of its epochs"
            for truth, called, share in confusions
        ),
        caveats=tuple(_caveats(model, examples)),
    )


def _describe_use(use: Use) -> str:
    sensors = " with ".join(use.placements).replace("_", " ")
    if not use.borrowed:
        return sensors
    some = "" if use.activities == ALL else f": {', '.join(map(words, sorted(use.activities)))}"
    return f"borrowed from {sensors}{some}"


def card_score(subject: str, outcome: Outcome) -> Score:
    scores = score(outcome.predictions)
    figures = (
        scores.accuracy.pooled,
        scores.macro_f1.pooled,
        scores.kappa.pooled,
        outcome.whole_accuracy(),
        outcome.unknown_share(),
        outcome.confidence_gap(),
    )
    epochs = int(scores.confusion.sum())
    return Score(subject, scores.accuracy.people, epochs, *(round(each, 4) for each in figures))


def _caveats(model: Model, examples: Examples) -> Iterator[str]:
    if model.name in _BLIND_SPOTS:
        yield _BLIND_SPOTS[model.name]
    if missing := [words(each) for each in _EVERYDAY if each not in model.activities]:
        yield f"it never learnt {' or '.join(missing)}, and will give that another name"
    recorded = np.unique(examples.activity[examples.person != ""])
    for activity in model.activities:
        if activity not in (*recorded, Activity.UNKNOWN):
            yield f"it learnt {words(activity)} from a simulation, unchecked on people"


def save_with_card(model: Model, folder: Path) -> Path:
    path = save_model(model, folder)
    path.with_suffix(".md").write_text(card_markdown(model), "utf-8")
    return path


def card_markdown(model: Model) -> str:
    card = model.card
    sources = [(s.title, str(s.people), s.use, s.citation, s.terms) for s in card.sources]
    classes = [words(each) for each in model.activities if each is not Activity.UNKNOWN]
    sections = [
        f"# Model {model.id}",
        f"- Sensors: {' with '.join(SENSORS[model.name]).replace('_', ' ')}, accelerometer only\n"
        f"- Classes: {', '.join(classes)}\n"
        f"- Method: {card.method}",
        _bullets("## Limits", card.caveats),
        Table("## Data", ("Set", "People", "Use", "Cite", "Terms"), sources).markdown(),
        f"## Scores\n\n{card.scoring}",
        score_table("", card.scores).markdown() if card.scores else "",
        _bullets("## Known confusions", card.confusions),
    ]
    return "\n\n".join(filter(None, sections)) + "\n"


def score_table(title: str, scores: Sequence[Score]) -> Table:
    header = ("Accuracy %", "Macro F1 %", "Kappa", "Whole epochs %", "Unknown %", "Calibration %")
    rows = [
        (
            each.subject,
            str(each.people),
            f"{each.epochs:,}",
            *map(percent, (each.accuracy, each.macro_f1)),
            decimal(each.kappa),
            *map(percent, (each.whole_accuracy, each.unknown_share, each.confidence_gap)),
        )
        for each in scores
    ]
    note = (
        "A row is labelled as most of its samples are; `unknown` counts as wrong. Whole epochs: "
        "the accuracy on those within one activity. Calibration: the mean gap between confidence "
        "and accuracy."
    )
    return Table(title, ("Scored on", "People", "Rows", *header), rows, note)


def _bullets(title: str, lines: Sequence[str]) -> str:
    items = "\n".join(f"- {line[:1].upper()}{line[1:]}." for line in lines)
    return f"{title}\n\n{items}" if lines else ""
