"""Steps, counts and sit-to-stands on the public recordings, for docs/evidence/accuracy.md.

python benchmarks/profile_accuracy.py DATASETS_FOLDER
"""

import argparse
import zipfile
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy.signal import butter, find_peaks, sosfiltfilt

from bodyhub_cloud.analysis.gait.steps import count_steps, step_windows
from bodyhub_cloud.analysis.patient import PatientFacts
from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.analysis.signal.counts import axis_counts
from bodyhub_cloud.analysis.signal.resample import GRID_RATE_HZ, to_grid
from bodyhub_cloud.analysis.vocabulary import EPOCH_US, STEP_ACTIVITIES, Activity
from bodyhub_cloud.offline.feeding import Source, profile_recordings
from bodyhub_cloud.training.datasets import load_public
from bodyhub_shared.placements import Placement
from bodyhub_shared.runs import cut_runs
from bodyhub_shared.samples import Samples

HIP, BACK, THIGH = Placement.HIP, Placement.LOWER_BACK, Placement.THIGH
ANKLE, CHEST = Placement.ANKLE, Placement.CHEST
PAIRS = {"harth": (BACK, THIGH), "har70plus": (BACK, THIGH), "dsads": (CHEST, THIGH)}
PAIRS["hugadb"] = (ANKLE, THIGH)
SLOW_SPM = 90
SEATED = (Activity.SITTING, Activity.LYING)


def columns(folder, name, **options):
    with zipfile.ZipFile(folder / "device_files.zip") as archive, archive.open(name) as file:
        return np.loadtxt(file, delimiter=",", **options)


def pocket_walk(folder, pocket, start_s=0):
    """The samples of one of the two counted walks, and its true number of steps."""
    table = columns(folder, f"steps/{pocket}_pocket.csv")
    time_us = ((table[:, 0] - table[0, 0]) // 1000).astype(np.int64) + start_s * 1_000_000
    return Samples(time_us, (table[:, 1:4] / 9.80665).astype(np.float32)), int(table[-1, 5])


def counts_and_actilifes(folder):
    raw = columns(folder, "counts/raw_100hz.csv", skiprows=1, usecols=(1, 2, 3), dtype=np.float32)
    theirs = columns(folder, "counts/counts_per_second.csv", skiprows=1, usecols=(4, 5, 6))
    ours = axis_counts(to_grid(Samples(np.arange(len(raw)) * 10_000, raw)))
    return ours, theirs[: 5 * len(ours)].reshape(-1, 5, 3).sum(axis=1)


def profile(samples, placement):
    source = Source(placement, cut_runs(samples))
    return profile_recordings([source], PatientFacts(), Recogniser.load())


def held_out(dataset):
    """The recordings of every second person. The counter's weights were chosen on the others."""
    people = sorted({recording.person.id for recording in dataset.recordings})[1::2]
    return [recording for recording in dataset.recordings if recording.person.id in people]


def gait_steps(track, slowed=1.0):
    """By epoch of labelled gait: the counter's steps, and those of plain peak counting.

    `slowed` plays the recording that much more slowly, and more gently.
    """
    time_us = (track.samples.time_us * slowed).astype(np.int64)
    grid = to_grid(Samples(time_us, track.samples.acc_g))
    first, end = time_us.searchsorted((grid.epoch * EPOCH_US, (grid.epoch + 1) * EPOCH_US))
    changes = np.cumsum(np.diff(track.activity, prepend=0) != 0)
    label = track.activity[first]
    rows = np.flatnonzero(np.isin(label, STEP_ACTIVITIES) & (changes[first] == changes[end - 1]))
    if not len(rows):
        return {}
    windows = step_windows(grid, rows)
    gravity = windows.mean(axis=2, keepdims=True)
    windows = gravity + (windows - gravity) / np.float32(slowed**1.5)
    on_leg = np.full(len(rows), track.placement in (THIGH, ANKLE))
    steps = count_steps(windows, on_leg, (label[rows] == Activity.RUNNING) & (slowed == 1))
    smooth = sosfiltfilt(
        butter(4, 3, fs=GRID_RATE_HZ, output="sos"), np.linalg.norm(windows, axis=1)
    )
    peaks = [len(find_peaks(row[61:188], prominence=0.1)[0]) for row in smooth]
    return dict(
        zip(grid.epoch[rows].tolist(), zip(steps, peaks, label[rows], strict=True), strict=True)
    )


def paired_steps(recordings, placements):
    """By person, for epochs that both placements have: (epoch, placement, counter or peaks)."""
    people = defaultdict(list)
    for recording in recordings:
        one, other = (gait_steps(recording.track(placement)) for placement in placements)
        people[recording.person.id] += [
            (one[key][:2], other[key][:2]) for key in one if key in other
        ]
    return {person: np.array(rows) for person, rows in people.items() if rows}


def walking_cadence(tracks, slowed=1.0):
    rows = [row for track in tracks for row in gait_steps(track, slowed).values()]
    return 12 * np.mean([steps for steps, _, label in rows if label == Activity.WALKING])


def labelled_risings(track):
    """Changes from sitting or lying to being on foot, by the publisher's labels."""
    seated = np.isin(track.activity[track.activity != Activity.UNKNOWN], SEATED)
    return int((seated[:-1] & ~seated[1:]).sum())


def report_device_files(folder):
    for pocket in ("front", "back"):
        walks = [pocket_walk(folder, pocket, start_s) for start_s in range(5)]
        for placement in (THIGH, HIP):
            found = [int(profile(samples, placement).days["steps"][0]) for samples, _ in walks]
            print(f"{pocket} pocket as {placement}, 0-4 s into an epoch: {found} of {walks[0][1]}")
    ours, theirs = counts_and_actilifes(folder)
    ours_vm, theirs_vm = np.linalg.norm(ours, axis=1), np.linalg.norm(theirs, axis=1)
    print(
        f"counts over ActiLife's, by axis: {(ours.sum(axis=0) / theirs.sum(axis=0)).round(3)}; "
        f"vector counts per 5 s differ by {np.abs(ours_vm - theirs_vm).mean():.1f} on a mean of "
        f"{theirs_vm.mean():.0f}, r = {np.corrcoef(ours_vm, theirs_vm)[0, 1]:.4f}"
    )


def report_agreement(name, recordings, placements):
    people = paired_steps(recordings, placements)
    slow = {key: rows for key, rows in people.items() if 12 * rows[:, 0, 0].mean() < SLOW_SPM}
    for title, group in ((name, people), (f"{name}, under {SLOW_SPM} a minute", slow)):
        if group:
            totals = np.array([rows.sum(axis=0) for rows in group.values()])
            apart = 100 * np.abs(totals[:, 1] / totals[:, 0] - 1)
            print(
                f"{title}, {len(group)} people, {' and '.join(placements)} differ by "
                f"{apart[:, 0].mean():.1f}% (worst {apart[:, 0].max():.1f}%); "
                f"with peak counting {apart[:, 1].mean():.1f}% (worst {apart[:, 1].max():.1f}%)"
            )


def report_slowed(name, recordings, placement):
    tracks = [track for recording in recordings if (track := recording.track(placement))]
    usual, slow = walking_cadence(tracks), walking_cadence(tracks, 1.6)
    print(f"{name} {placement} slowed to {usual / 1.6:.0f} a minute: {1.6 * slow / usual - 1:+.1%}")


def steps_during(track, epochs, activities):
    """The steps in epochs labelled wholly as these activities, and those epochs' hours."""
    first, end = track.samples.time_us.searchsorted(
        (epochs["time_us"], epochs["time_us"] + EPOCH_US)
    )
    others = np.concatenate(([0], np.cumsum(~np.isin(track.activity, activities))))
    wholly = others[first] == others[end]
    return np.nansum(epochs["steps"][wholly]), wholly.sum() / 720


def report_whole_analysis(name, recordings, placement):
    """On everyone, with the shipped models, which may have been trained on these people."""
    totals = np.zeros(6)
    for track in (recording.track(placement) for recording in recordings):
        result = profile(track.samples, placement)
        totals[:2] += steps_during(track, result.epochs, SEATED)
        totals[2:4] += steps_during(track, result.epochs, (Activity.CYCLING,))
        totals[4:] += result.minutes["sit_to_stands"].sum(), labelled_risings(track)
    print(
        "{} {}: {:.0f} steps in {:.1f} h sitting or lying, {:.0f} in {:.1f} h cycling; "
        "{:.0f} sit-to-stands for {:.0f} labelled".format(name, placement, *totals)
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    report_device_files(folder)
    for name, placements in {**PAIRS, "hapt": (HIP,), "usc_had": (HIP,)}.items():
        dataset = load_public(name, folder)
        recordings = held_out(dataset)
        if name in PAIRS:
            report_agreement(name, recordings, placements)
        for placement in placements:
            report_slowed(name, recordings, placement)
            report_whole_analysis(name, dataset.recordings, placement)


if __name__ == "__main__":
    main()
