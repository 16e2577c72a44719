"""A config that makes no sense is refused at creation, with the field at fault or the thing to use."""

import pytest

from support import api
from support.variants import FILTERS, MODES, example, plane, refusal

RADAR = {"radar": {"type": "range_bearing", "R": [1, 0.01]}}
HEAVY_TAILS = {"gps": {"type": "position", "R": 1, "dof": 4}}
KALMAN = {"type": "kalman"}


def filtered_by(kind, **options):
    return plane("ekf", filter={"type": kind, **options})


def pendulum(**model):
    config = example("pendulum")
    return config | {"model": config["model"] | model}


REFUSED = {
    "kalman_with_radar": (plane("kalman", sensors=RADAR), "ekf"),
    "kalman_with_turn": (api.plane(model=MODES[1], filter=KALMAN), "ekf"),
    "kalman_with_expressions": (example("pendulum", filter=KALMAN), "ekf"),
    "alpha_beta_with_radar": (plane("alpha_beta", sensors=RADAR), "ekf"),
    "alpha_beta_with_velocity": (plane("alpha_beta", sensors={"s": {"type": "velocity", "R": 1}}), "kalman"),
    "alpha_beta_with_acceleration": (
        api.plane(model=MODES[0], filter=FILTERS["alpha_beta"]),
        "alpha_beta_gamma",
    ),
    "alpha_beta_gamma_without": (filtered_by("alpha_beta_gamma"), "constant_acceleration"),
    "unstable_gains": (filtered_by("alpha_beta", alpha=0.9, beta=3), "beta"),
    "beta_alone": (filtered_by("alpha_beta", beta=0.1), "alpha"),
    "nominal_without_prior": (plane("nominal", prior=False), "initial"),
    "no_iterations": (filtered_by("ekf", iterations=0), "iterations"),
    "endless_iterations": (filtered_by("ekf", iterations=10**9), "iterations"),
    "unknown_points": (filtered_by("ukf", points="simplex"), "cubature"),
    "points_without_spread": (filtered_by("ukf", kappa=-4), "kappa"),
    "too_many_points": (filtered_by("ukf", points="gauss_hermite", order=1000), "order"),
    "too_many_particles": (filtered_by("particle", particles=10**10), "particles"),
    "no_particles": (filtered_by("particle", particles=0), "particles"),
    "wide_bandwidth": (filtered_by("particle", bandwidth=1.5), "bandwidth"),
    "endless_tries": (filtered_by("particle", update="rejection", tries=10**12), "tries"),
    "particles_with_exact_sensor": (
        plane("particle", sensors={"gps": {"type": "position", "R": [1, 0]}}),
        "R",
    ),
    "another_filters_option": (filtered_by("ekf", particles=10), "particles"),
    "student_t_with_kalman": (plane("kalman", sensors=HEAVY_TAILS), "particle"),
    "student_t_with_ukf": (plane("unscented", sensors=HEAVY_TAILS), "particle"),
    "imm_of_one": (filtered_by("imm", models=[]), "models"),
    "imm_of_other_dimensions": (filtered_by("imm", models=[MODES[0] | {"dims": 3}]), "models"),
    "imm_without_sojourn": (filtered_by("imm", models=MODES, sojourn=0), "sojourn"),
    "expressions_without_prior": ({key: pendulum()[key] for key in ("model", "sensors")}, "initial"),
    "bearings_without_prior": (api.plane(sensors={"ear": {"type": "bearing", "R": 0.01}}), "initial"),
    "radar_on_the_globe": (api.plane(sensors=RADAR, frame="wgs84"), "cartesian"),
    "nominal_on_the_globe": (plane("nominal", frame="wgs84"), "wgs84"),
    "radar_without_x_and_y": (example("pendulum", sensors=RADAR), "sensors.radar"),
    "too_few_equations": (pendulum(dxdt=["omega"]), "dxdt"),
    "both_forms": (pendulum(f=["theta", "omega"], Q=1, step=1), "dxdt"),
    "a_name_twice": (pendulum(params={"g": 10, "L": 1, "c": 0.5, "theta": 1}), "theta"),
    "an_angle_beyond_z": (
        example("pendulum", sensors={"s": {"type": "expression", "h": ["theta"], "angles": [1], "R": 1}}),
        "angles",
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_the_refusal_names_the_cure(http, track_id, name):
    config, word = REFUSED[name]
    assert word in refusal(http, track_id, config)


@pytest.mark.parametrize("name", FILTERS)
def test_a_tracks_own_config_is_accepted_as_the_same(http, track_id, name):
    api.create(http, track_id, plane(name))
    assert http.put(api.path(track_id), json=api.track(http, track_id)["config"]).status_code == 200


@pytest.mark.parametrize(
    ("name", "override"),
    [("particle", {"R": 0}), ("ekf", {"origin": [1, 2, 3]}), ("ekf", {"H": [[1, 0, 0, 0], [0, 1, 0, 0]]})],
)
def test_an_override_that_makes_no_sense_is_rejected(http, track_id, name, override):
    [result] = api.run(http, track_id, plane(name, sensors=RADAR), [{"t": 0, "z": [10, 1.5]} | override])
    assert result["reason"]["code"] == "invalid"
    assert next(iter(override)) in result["reason"]["message"]
