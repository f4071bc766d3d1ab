"""The cascade example's equations as a list of transitions between numbered compartments, solved by SciPy."""

import itertools

import numpy as np
from scipy import integrate
from scipy.special import expit

ADULTS = np.array([[3.3e6, 4.8e6, 1.9e6], [3.2e6, 4.6e6, 1.5e6]])
AGEING, DEATH, PROGRESSION, RISK = [0.1, 0.04, 0], [0.002, 0.006, 0.04], [4, 0.125, 0.4], np.array([0.9, 0.1])
AGE_MIXING = np.array([[0.5, 0.48, 0.02], [0.05, 0.85, 0.1], [0.01, 0.29, 0.7]])
SHAPE = (2, 3, 2, 10)  # sex, age and risk; and 0 for the uninfected, or 1 + 3 × stage + place in the cascade


def _linear_parts(p):
    """The matrices of the constant flows, of testing and of starting ART."""
    constant, testing, starting = np.zeros((3, 120, 120))

    def move(matrix, origin, destination, rate):
        matrix[origin, origin] -= rate
        if destination is not None:
            matrix[destination, origin] += rate

    for i, (sex, age, _, state) in enumerate(itertools.product(*map(range, SHAPE))):
        move(constant, i, None, DEATH[age])
        move(constant, i, i + 20 if age < 2 else None, AGEING[age])
        stage, care = divmod(state - 1, 3)
        if state and care < 2:
            move(constant, i, i + 3 if stage < 2 else None, PROGRESSION[stage])
        if state and care == 0:
            move(testing, i, i + 1, [0, 1, 2][stage] * (p["test_male"] if sex else 1))
        if state and care == 1:
            move(starting, i, i + 1, [0, 1, 3][stage])
        if state and care == 2:
            move(constant, i, i - 1, 0.06)
            move(constant, i, None, 0.012)
    return constant, testing, starting


def solution(p):
    """The people in each compartment, as a function of the date."""
    constant, testing, starting = _linear_parts(p)
    infectiousness = np.r_[0, np.outer([p["acute"], 1, 2], [1, 1, 1 - p["art_effect"]]).ravel()]
    contacts = np.array([[p["young_f"], 1, 0.3], [p["young_m"], 1, 0.5]])[:, :, None] * [1, p["high_ratio"]]

    def force(year, people):
        size = people.sum(-1)
        offered = contacts * size
        by_risk = p["assort"] * np.eye(2) + (1 - p["assort"]) * (offered / offered.sum(-1, keepdims=True))[:, :, None]
        met = np.einsum("sarq,saq->sar", by_risk, people @ infectiousness / size)
        pairs = offered[0].sum(-1)[:, None] * AGE_MIXING
        beta = p["beta"] * (1 - p["decline"] * expit((year - p["decline_year"]) / 3))
        return beta * contacts * np.stack([p["female"] * AGE_MIXING @ met[1], (pairs / pairs.sum(0)).T @ met[0]])

    def change(year, flat):
        found = constant @ flat + p["test_max"] * expit((year - p["test_year"]) / 2.5) * (testing @ flat)
        found = (found + p["art_max"] * expit((year - p["art_year"]) / 1.5) * (starting @ flat)).reshape(SHAPE)
        infections = force(year, flat.reshape(SHAPE)) * flat.reshape(SHAPE)[..., 0]
        found[..., 0] -= infections
        found[..., 1] += infections
        found[:, 0, :, 0] += np.interp(year, [1985, 2005], [4.3e5, 5.6e5]) * RISK
        return found.ravel()

    start = np.zeros(SHAPE)
    start[..., 4] = ADULTS[:, :, None] * RISK * np.exp(p["log_seed"])
    start[..., 0] = ADULTS[:, :, None] * RISK - start[..., 4]
    solved = integrate.solve_ivp(change, (1985, 2025), start.ravel(), "DOP853", rtol=1e-9, atol=1e-4, dense_output=True)
    return lambda year: solved.sol(year).reshape(SHAPE)
