"""Training on a clinic's own labels with the public sets, and putting the result to use."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
from sqlalchemy import Connection

from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.analysis.recognition.model import Model
from bodyhub_cloud.analysis.recognition.model_file import SUFFIX, load_model
from bodyhub_cloud.clinic.accounts import audit
from bodyhub_cloud.clinic.labelling import consents
from bodyhub_cloud.core.errors import ConflictError
from bodyhub_cloud.training import runs
from bodyhub_cloud.training.cards import save_with_card
from bodyhub_cloud.training.datasets import Dataset, clinic
from bodyhub_cloud.training.fitting import Method
from bodyhub_cloud.training.retraining.comparison import Comparison
from bodyhub_cloud.training.scores import Predictions, score
from bodyhub_shared.errors import BodyhubError

RETIRED_FOLDER = "retired"
_ACTION = "train_model"


def in_use(folder: Path | None) -> Recogniser:
    """The folder that a first model is to go in may be empty, or not be there yet."""
    return Recogniser.load(folder if folder and any(folder.glob(f"*{SUFFIX}")) else None)


def retrain(
    current: Model,
    taught: Collection[str],
    own: Dataset,
    others: Sequence[Dataset],
    method: Method,
    split: runs.Split,
) -> Comparison:
    """`taught` are the people from whom the current model learnt, and whom it cannot score."""
    new, outcome = runs.train(current.name, [*others, own], method, split)
    ours = np.isin(outcome.predictions.person, list(own.people)) if outcome else np.zeros(0, bool)
    if not outcome or not ours.any():
        raise BodyhubError(
            f"No patient was left out to score the {current.name} model",
            "Use --folds 2 or more, or name patients with --test-people, such as 'clinic/ID'.",
        )
    after = score(outcome.predictions.only(ours))
    scored = frozenset(after.person_confusion)
    seen = scored.intersection(taught)
    parts = [
        found.predictions
        for model, group in ((current, scored - seen), (in_use(None).models[current.name], seen))
        if group and (found := runs.score_model(model, [own], runs.Split(0, group)))
    ]
    return Comparison(current, new, score(Predictions.concatenate(parts)), after, own.people, seen)


def taught_by(db: Connection, model: Model, own: Dataset) -> set[str]:
    """Those of the clinic's people from whom a model learnt."""
    return own.people.keys() & map(clinic.person_id, _teachers(db, model))


def count_withdrawn(db: Connection, model: Model) -> int:
    """Of the patients from whom a model learnt, those whose consent has gone."""
    latest = (consents.latest(db, patient_id) for patient_id in _teachers(db, model))
    return sum(not (consent and consent.stands) for consent in latest)


def record_reading(db: Connection, own: Dataset) -> None:
    act = audit.Act(audit.COMMAND_LINE, "read_labels_for_training", change=False)
    audit.record_each(db, act, _patient_ids(own.people))


def record_training(db: Connection, model: Model, people: Collection[str]) -> None:
    """Before the model is saved. Training takes long enough for someone to have withdrawn."""
    for patient_id in _patient_ids(people):
        try:
            consents.require(db, patient_id)
        except ConflictError:
            raise ConflictError(
                "A patient withdrew their consent or was erased while the model was trained",
                "Run the command again. The model was not saved.",
            ) from None
    if people:
        act = audit.Act(audit.COMMAND_LINE, _ACTION, change=True, subject=model.id)
        audit.record_each(db, act, _patient_ids(people))


def install(model: Model, folder: Path) -> None:
    """Its predecessor is kept under its id, with its card, since stored days still name it."""
    for path in sorted(folder.glob(f"[!.]*{SUFFIX}")):
        if (old := load_model(path)).name == model.name:
            save_with_card(old, folder / RETIRED_FOLDER / old.id)
            if path.stem != model.name:  # two of one name would stop the services
                path.unlink()
    save_with_card(model, folder)


def _teachers(db: Connection, model: Model) -> set[str]:
    """Only the audit log has them, since a model names nobody."""
    search = audit.Search(username=audit.COMMAND_LINE, show=audit.Show.CHANGES)
    return {
        entry.patient_id
        for entry in audit.find(db, search)
        if entry.patient_id and (entry.act.action, entry.act.subject) == (_ACTION, model.id)
    }


def _patient_ids(people: Collection[str]) -> list[str]:
    return [person.removeprefix(clinic.person_id("")) for person in people]
