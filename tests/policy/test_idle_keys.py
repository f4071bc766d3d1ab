"""A scenario key that can have no effect is an error, in every model."""

import functools

import pytest

import hivjax
from hivjax.errors import InputError
from hivjax.policy.scenario_files import read_scenarios


@functools.cache
def futures(study):
    return hivjax.load_study(study).model.futures


@pytest.mark.parametrize(
    ("study", "keys", "idle"),
    [
        ("kwazulu-natal", {}, {"prep_sex": "female"}),
        ("kwazulu-natal", {"circumcision": 0.8}, {"prep_age_max": 24}),
        ("kwazulu-natal", {"prep_coverage": 0}, {"prep_cost": 100}),
        ("kwazulu-natal", {"prep_coverage": 0.4, "prep_sex": "female"}, {"prep_adherence_men": 0.5}),
        ("kwazulu-natal", {"early_art": 0.5}, {"circumcision_rate": 0.5}),
        ("kwazulu-natal", {"circumcision": 0.8}, {"scale_up_years": 2}),
        ("kwazulu-natal", {"prep_coverage": 0.4, "prep_adherence": 0}, {"prep_efficacy": 0.5}),
        ("south-africa", {"past": "untreated"}, {"places": "added"}),
        ("south-africa", {"coverage": 0}, {"eligibility": "all"}),
        ("south-africa", {"initiation": "prompt", "rate": 0}, {}),
        ("south-africa-by-age", {"coverage": 0}, {"sex": "female"}),
        ("swaziland", {"testing": 2}, {"safe_injection": 0.5}),
    ],
)
def test_a_key_without_effect_is_named(study, keys, idle):
    if idle:
        read_scenarios(keys, futures(study))
    with pytest.raises(InputError, match=f"{next(iter(idle or keys))} can have no effect, because"):
        read_scenarios(keys | idle, futures(study))


def test_a_shared_key_must_matter_in_one_scenario_and_a_comparator_may_repeat_the_others_keys():
    cremin, women = futures("kwazulu-natal"), {"prep_sex": "female"}
    assert len(read_scenarios({**women, "scenario": [{}, {"prep_coverage": 0.4}]}, cremin)) == 2
    assert len(read_scenarios({"scenario": [{**women, "prep_coverage": x} for x in (0, 0.4)]}, cremin)) == 2
    assert read_scenarios(women, cremin, to_be_varied=True)[0].settings["prep_for_men"] == 0
    with pytest.raises(InputError, match="prep_sex can have no effect in any scenario"):
        read_scenarios({**women, "scenario": [{}, {"circumcision": 0.8}]}, cremin)
    with pytest.raises(InputError, match="scenario 2: prep_sex can have no effect"):
        read_scenarios({"scenario": [{**women, "prep_coverage": 0.4}, women]}, cremin)
