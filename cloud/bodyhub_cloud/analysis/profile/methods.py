"""Each number's method, source, published error and limits, in words that a page can show."""

from dataclasses import dataclass

from bodyhub_cloud.analysis.vocabulary import Method


@dataclass(frozen=True, slots=True)
class Explanation:
    title: str
    method: str
    source: str
    error: str
    limits: str


_OWN_RULE = "A rule of bodyhub's."
_NOT_VALIDATED = "None published; not validated against a reference."
UNSEEN_RULE = (
    "A waking gap of 15 minutes or more may have been brisk walking throughout, at 110 steps a "
    "minute, and so may a quarter of the shorter ones, up to two hours a day."
)
PLACEMENT_NOTE = (
    "Moderate minutes depend on the sensor's placement: a slow walk can be moderate at the hip or "
    "back, and light on a leg or the chest."
)

NUMBERS = {
    "activity": Explanation(
        "Activity",
        "A model labels each 5 s epoch from the sensors worn at the time.",
        "The model's card names its training data.",
        "The model's card gives its accuracy on people whom it never saw.",
        "A model names only the activities that it was trained on. Few of its wearers had obesity.",
    ),
    "enmo": Explanation(
        "ENMO",
        "The 5 s mean of the acceleration's magnitude above 1 g, unfiltered, in mg.",
        "GGIR's definition; auto-calibration by van Hees et al. 2014.",
        "A 2% gain error adds 20 mg at rest, until auto-calibration removes it.",
        "Auto-calibration needs still moments on both sides of all three axes. Values from "
        "different placements cannot be compared.",
    ),
    "mad": Explanation(
        "MAD",
        "The 5 s mean distance of the acceleration's magnitude from its own mean, in mg.",
        "GGIR's definition.",
        "A 2% gain error changes it by 2%.",
        "Includes the sensor's noise. Values from different placements cannot be compared.",
    ),
    "counts": Explanation(
        "ActiGraph counts",
        "Band-passed, rectified acceleration summed over 5 s, as a vector of three axes.",
        "Neishabouri et al. 2022.",
        "None published. The manual compares them with ActiLife's own.",
        "Computed only for patients whose calibration uses counts. No low-frequency extension.",
    ),
    "intensity": Explanation(
        "Intensity",
        "The calibration's cut-points for rest and walking where it covers the placement. "
        "Otherwise the activity's MET value: light above 1.5, moderate from 3, vigorous from 6.",
        "As for the energy method.",
        "None is claimed beyond the papers'.",
        f"{PLACEMENT_NOTE} Quiet standing counts as sedentary. A noisy sensor, or a ride of under "
        "two minutes, can turn sedentary time into light activity.",
    ),
    "energy": Explanation(
        "Energy",
        "Each epoch is priced by one method, with the body mass in force that day. Resting energy "
        "is all of a sedentary epoch, and the cost of sitting still in any other; the rest is "
        "active energy.",
        "See the method behind the figure.",
        "See the method behind the figure. bodyhub has no calorimetry of its own.",
        "Covers only the time worn, so it is not a 24-hour total. Unknown without a body mass.",
    ),
    "steps": Explanation(
        "Steps",
        "Two for each stride in epochs of walking, stairs, running or stepping. The stride's "
        "rhythm is read from 10 s of signal.",
        _OWN_RULE,
        "None published. The manual's page on steps has the error measured on public recordings.",
        "Misses shuffles and the few steps that are not recognised as walking, and gait slower "
        "than about 45 steps a minute. Steps in time not seen are not counted, so with 15 minutes "
        "of it a day the figure reads “at least”.",
    ),
    "cadence": Explanation(
        "Cadence",
        "Steps a minute in the epochs that have steps. Peak cadence is the mean of the day's "
        "30 minutes with most steps.",
        _OWN_RULE,
        "As for steps.",
        "Stops and starts within an epoch lower it.",
    ),
    "wear": Explanation(
        "Wear time",
        "Time with a usable signal, less non-wear: at least 60 minutes (90 on a leg) with no "
        "movement, tilt or breathing, or 90 with knocks that leave the sensor as it lay. Up to 90 "
        "minutes more are needed between turns in bed. Hours of travel with no sign of a body, as "
        "in the post, are non-wear too.",
        "Stillness limits from GGIR and actipy; the signs of a sleeper are bodyhub's own.",
        "None published. The manual has the error measured on public recordings.",
        "Shorter removals count as rest, as does a longer one until its first hour is over. A "
        "sensor that someone carries in a bag counts as worn.",
    ),
    "vibration": Explanation(
        "Vibration",
        "Two minutes or more of shaking in one posture, without the rhythm or impacts of gait or "
        "the sway of a body. It counts as worn and sedentary, with no steps.",
        _OWN_RULE,
        "None published. The manual has how much real gait it takes; rides were only simulated.",
        "Coasting on a bicycle can pass for it at the trunk. An engine's steady hum may be missed.",
    ),
    "unseen": Explanation(
        "Time not seen",
        "Waking time with no usable reading, as when the patient is out of the gateway's range. "
        "Waking is outside the night's rest if that was 6 to 12 hours of mostly lying, and "
        "otherwise 07:00 to 23:00. A sensor that lies unworn, or on its cable, is seen. Time whose "
        "data may still come, from a sensor's memory or a gateway, is awaited instead, and "
        "verdicts wait for it.",
        _OWN_RULE,
        _NOT_VALIDATED,
        f"It never counts as inactive. {UNSEEN_RULE} A sensor switched off looks the same.",
    ),
    "valid_day": Explanation(
        "Valid day",
        "A day with enough wear time: 10 hours unless set otherwise. Averages use valid days only.",
        "The usual convention for hip sensors, as in activAnalyzer.",
        "Does not apply.",
        "Hours worn in bed count too, and hours with no sign of a body do not. Totals are not "
        "scaled up for the hours not worn.",
    ),
    "bouts": Explanation(
        "Bouts",
        "Minutes in a row that have the same commonest activity, with their commonest intensity.",
        _OWN_RULE,
        _NOT_VALIDATED,
        "Whole minutes: activity of under half a minute is in the totals, but may start no bout.",
    ),
    "sedentary_bouts": Explanation(
        "Sedentary bouts",
        "Over 30 minutes in a row that are mostly sedentary, none with 15 s of walking, outside "
        "the night's rest.",
        _OWN_RULE,
        _NOT_VALIDATED,
        "Quiet standing does not break a bout; a minute without data does.",
    ),
    "sit_to_stands": Explanation(
        "Sit-to-stands",
        "10 s sitting or lying, a movement, then 10 s on foot.",
        _OWN_RULE,
        "None published. The manual has the error measured on public recordings.",
        "Best from a thigh sensor. Trunk and ankle sensors confuse sitting with standing.",
    ),
    "rest": Explanation(
        "Night's rest",
        "The longest time lying or reclining, centred between noon and noon. Breaks under an hour "
        "are bridged, but getting up every hour ends it. What reads as sitting counts from 23:00 "
        "to 07:00, and beyond while it is clearly stiller than the day's sitting.",
        "After GGIR's rule for hip sensors, and ActiPASS's for the thigh.",
        "None published; not validated against a diary.",
        "It is rest, not sleep. It needs the sensor worn in bed. A leg sensor takes lying on the "
        "back for sitting, so its rest may be cut to those hours, as is any rest of over 14.",
    ),
    "heart_rate": Explanation(
        "Heart rate",
        "The monitor's readings, averaged by epoch and minute. Peak is the highest minute; resting "
        "is the 10th percentile of at least 30 sedentary minutes.",
        "The monitor's own measurement.",
        "That of the monitor.",
        "Plays no part in energy or intensity.",
    ),
    "mvpa": Explanation(
        "Moderate-to-vigorous minutes",
        "Every moderate or vigorous epoch counts. The guideline is 150 minutes a week, a vigorous "
        "minute counting twice. It is met by the minutes measured, or by the mean of at least four "
        "valid days times seven.",
        "WHO 2020 (Bull et al.).",
        "As for intensity.",
        f"{PLACEMENT_NOTE} A shortfall is unknown, not a miss, with fewer than four valid days, "
        f"while data is awaited, or if the time not seen could have held it. {UNSEEN_RULE} "
        "Strength training is not measured.",
    ),
}


def _obesity(site: str, metric: str, rmse: float) -> Explanation:
    return Explanation(
        f"Class II–III obesity, {site} {metric}",
        f"A parabola in {metric} plus body mass, held level beyond its top and never below rest.",
        "Diniz-Sousa et al., Gait & Posture 76:104–109, 2020.",
        f"RMSE {rmse:.2f} kcal/min, in 43 adults with a BMI of 43.2 ± 4.5.",
        "Fitted on sitting, standing and level treadmill walking at 2–6 km/h, at a body mass of "
        "113 ± 17 kg. Not for a BMI far below 35, slopes or loads.",
    )


def _general(metric: str, source: str, error: str) -> Explanation:
    return Explanation(
        f"General population, hip {metric}",
        f"Oxygen uptake as a straight line in {metric}, times body mass; 1.3 MET when sedentary.",
        source,
        error,
        "For the hip only. Not fitted on class II–III obesity, and overrates slight movement.",
    )


_NO_ERROR_QUOTED = "None is quoted here; see the paper."

ENERGY_METHODS = {
    Method.RESTING: Explanation(
        "Resting energy",
        "Basal rate from body mass, sex and age. Used for lying still, and as the floor of every "
        "other method.",
        "Henry 2005.",
        _NO_ERROR_QUOTED,
        "Without sex or age it takes the mean of both sexes at 30–59. Does not see the fall in "
        "metabolic rate after surgery beyond that of the mass lost.",
    ),
    Method.ACTIVITY_MET: Explanation(
        "The activity's MET value",
        "MET × 3.5 × kg / 200 kcal a minute, with the value for easy effort; walking by cadence.",
        "The 2011 Compendium of Physical Activities.",
        "None: the values are typical of groups, not measured on the person.",
        "Blind to load, slope and effort. A standard MET overrates energy in obesity.",
    ),
    Method.GENERAL_MAD: _general("MAD", "Vähä-Ypyä et al. 2015.", _NO_ERROR_QUOTED),
    Method.GENERAL_ENMO: _general("ENMO", "Hildebrand et al. 2014 and 2016.", "R² 0.81."),
    Method.GENERAL_COUNTS: _general("counts", "Sasaki et al. 2011.", _NO_ERROR_QUOTED),
    Method.OBESITY_HIP_MAD: _obesity("hip", "MAD", 0.91),
    Method.OBESITY_HIP_ENMO: _obesity("hip", "ENMO", 0.99),
    Method.OBESITY_HIP_COUNTS: _obesity("hip", "counts", 1.02),
    Method.OBESITY_BACK_MAD: _obesity("lower back", "MAD", 0.88),
    Method.OBESITY_BACK_ENMO: _obesity("lower back", "ENMO", 0.95),
    Method.OBESITY_BACK_COUNTS: _obesity("lower back", "counts", 1.02),
    Method.CLINIC: Explanation(
        "The clinic's own calibration",
        "A parabola in one metric plus body mass, fitted to the clinic's calorimetry.",
        "The procedure of Diniz-Sousa et al. 2020, by `bodyhub calibrate`.",
        "In the validation report that came with it.",
        "Holds for people and activities like those measured. Used for rest and walking only.",
    ),
}
