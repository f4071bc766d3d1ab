"""The model's prices are keys of a scenario, which its solver applies. A table of costs is translated into them."""

from collections.abc import Mapping
from typing import Any

from hivjax.errors import InputError
from hivjax.models.cremin.policies import NO_PRICE_OF_ART
from hivjax.policy import costs, economics
from hivjax.policy.futures import Futures
from hivjax.policy.scenario import Headline, Quantity, Scenario

_PRICES = {"on_prep": "prep_cost", "on_art": "art_cost", "circumcisions": "circumcision_cost"}  # by key of the costs
_OWN_KEYS = {**_PRICES, costs.DISCOUNT_RATE: "discount_rate"}
_OF_COSTS = ("discounted_cost", economics.COST, *economics.RATIOS)


class PricedFutures(Futures):
    """The futures of `CombinationPrevention`, which show no money until they are given prices."""

    @property
    def price_keys(self) -> list[str]:
        return [*super().price_keys, *_PRICES]

    @property
    def art_years(self) -> str:
        return "art_years"

    def is_costed(self, scenario: Scenario) -> bool:
        return "art_cost" in scenario.form

    def read_costs(self, table: Any, chosen: Mapping[str, Any]) -> costs.Costs:
        given = costs.Costs.read(table, self.price_keys, self.effects)
        for key, own in _OWN_KEYS.items():
            if key in given.numbers and own in chosen:
                raise InputError(f"{own} and the {key} under costs say the same thing. Remove one of them.")
        if "on_art" not in given.numbers and "art_cost" not in chosen:
            raise InputError(NO_PRICE_OF_ART)
        return given

    def setting_of(self, key: str) -> str:
        return _OWN_KEYS.get(key, super().setting_of(key))

    def check_budget_keys(self, keys: Mapping[str, Any], place: str) -> None:
        only_for_costs = ["art_cost", "circumcision_cost"]
        if not keys.get("prep_budget"):  # with one, the price of PrEP says how many it reaches
            only_for_costs.append("prep_cost")
        for key in (key for key in only_for_costs if key in keys):
            raise InputError(
                f"{place}: {key} can have no effect, because a budget's prices are in its programmes' curves. Remove "
                "it. To pay for the ART that a plan adds, give art_cost at the top of the file, in the file's unit of "
                "money."
            )

    def discounted_at(self, scenario: Scenario, rate: float) -> Scenario:
        return scenario._replace(settings={**scenario.settings, "discount_rate": rate})

    def quantities_of(self, scenario: Scenario) -> dict[str, Quantity]:
        hidden = [] if self.is_costed(scenario) else list(_OF_COSTS)
        hidden += [] if "prep_cost" in scenario.form else ["prep_spending"]
        return {name: x for name, x in super().quantities_of(scenario).items() if name not in hidden}

    def variable(self, scenario: Scenario) -> list[str]:
        unpriced = [] if self.is_costed(scenario) else ["art_cost", "circumcision_cost"]
        unpriced += [] if scenario.settings["prep_cost"] else ["prep_budget"]
        return [key for key in super().variable(scenario) if key not in unpriced]

    def headlines(self, scenario: Scenario) -> list[Headline]:
        shown = self.quantities_of(scenario)
        return [headline for headline in super().headlines(scenario) if headline.quantity in shown]
