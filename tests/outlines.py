"""Models of many shapes, as the plain data from which a diagram is drawn."""

KINDS = {"S": "uninfected", "I": "infected", "D": "diagnosed", "T": "on_art"}


def outline(compartments, flows, dimensions=()):
    """`compartments` are "kind:name". `flows` are "name source target", with "-" for outside and "+" for HIV death."""
    kinds = {x[2:]: KINDS[x[0]] for x in compartments}

    def flow(name, source, target):
        is_infection = kinds.get(source) == "uninfected" and kinds.get(target, "uninfected") != "uninfected"
        kind = "hiv_death" if target == "+" else "infection" if is_infection else "other"
        return {"name": name, "kind": kind, "source": source if source in kinds else None} | {
            "target": target if target in kinds else None
        }

    return {
        "compartments": [{"name": name, "kind": kind, "dimensions": list(dimensions)} for name, kind in kinds.items()],
        "flows": [flow(*x.split()) for x in flows],
    }


def chain(length):
    names = ["susceptible", *(f"stage_{i}" for i in range(1, length))]
    flows = [f"onwards_{i} {names[i]} {names[i + 1]}" for i in range(length - 1)]
    flows += ["births - susceptible", f"aids {names[-1]} +", *(f"other_deaths {x} -" for x in names)]
    return outline(["S:susceptible", *(f"I:{x}" for x in names[1:])], flows)


def grid(stages):
    """Stages of CD4 in each of three states of care, with PrEP and acute infection."""
    cares = {"I": "unaware", "D": "aware", "T": "treated"}
    boxes = [
        "S:susceptible",
        "S:on_prep",
        "I:acute",
        *(f"{k}:{x}_{i}" for k, x in cares.items() for i in range(stages)),
    ]
    flows = ["entrants - susceptible", "prep_starts susceptible on_prep", "prep_stops on_prep susceptible"]
    flows += ["infections susceptible acute", "breakthroughs on_prep acute", "settling acute unaware_0"]
    for i in range(stages):
        flows += [
            f"tests unaware_{i} aware_{i}",
            f"art_starts aware_{i} treated_{i}",
            f"dropouts treated_{i} aware_{i}",
        ]
        flows += [f"deaths_on_art treated_{i} +"]
        for x in ("unaware", "aware"):
            flows += [f"decline {x}_{i} {x}_{i + 1}" if i < stages - 1 else f"aids {x}_{i} +"]
    flows += [f"{name} {x[2:]} {to or x[2:]}" for x in boxes for name, to in (("other_deaths", "-"), ("ageing", ""))]
    return outline(boxes, flows, ["sex", "age"])


LONG = "people_who_were_diagnosed_and_then_lost_to_follow_up"
SHAPES = {
    "one": outline(["I:infected"], ["new - infected", "aids infected +", "left infected -", "worse infected infected"]),
    "closed": outline(["I:infected"], ["worse infected infected"]),
    "branches": outline(
        ["S:susceptible", "I:acute", "I:chronic", "D:in_care", "T:first_line", "T:second_line", f"D:{LONG}"],
        [
            *(
                "births - susceptible",
                "sexual susceptible acute",
                "by_needles susceptible acute",
                "settle acute chronic",
            ),
            *(
                "immigrants_who_are_already_living_with_hiv - chronic",
                "tests chronic in_care",
                "early acute first_line",
            ),
            *("starts in_care first_line", "failure first_line second_line", f"lost first_line {LONG}"),
            *(f"lost second_line {LONG}", f"traced {LONG} in_care", f"aids {LONG} +", "aids chronic +"),
            *("emigration chronic -", "cure second_line susceptible", "progression chronic chronic"),
            "Averyveryverylongnamewithnobreaksinitatallanywhere in_care -",
        ],
        ["sex", "$cost$ <b>", r"$\frac$"],
    ),
    "apart": outline(
        [f"{kind}:{name}_{sex}" for sex in ("women", "men") for kind, name in (("S", "well"), ("I", "ill"))],
        [
            x.replace("*", sex)
            for sex in ("women", "men")
            for x in ("in_* - well_*", "hiv_* well_* ill_*", "aids ill_* +")
        ],
    ),
    "chain": chain(15),
    "grid": grid(4),
}
