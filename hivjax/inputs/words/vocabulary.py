"""The words of titles, headings and file names, as regular expressions over lower-case text without accents.

Only these words are understood. To have a new wording of an indicator read, add to them.
"""

HIV = r"hiv(?: ?aids)?|vih|human immunodeficiency virus"

# AIDSinfo's names for groups of indicators, and the like, which say nothing of any one of them.
TOPICS = (
    r"(?:test(?:ing)? (?:and )?treat(?:ment)?|treatment) cascade|test (?:and )?treat|treatment data|"
    r"(?:progress towards )?(?:90[- ]90[- ]90|95[- ]95[- ]95)(?: targets?)?|epidemic transition metrics|"
    r"(?:table|figure|annex) \d+(?: \d(?!\d))?|"
    r"our world in data|world bank|world development indicators|global health observatory|world health organi[sz]ation"
)

MEASURES = {  # in the order in which they are looked for
    "prevalence": r"(?:sero)?prevalence(?: rates?)?|prev|current (?:number of )?cases(?= of hiv)",
    "art": r"art|arvs?|anti ?retrovirals?|(?:on|receiving) treatment|treatment(?= coverage)",
    "plhiv": r"living with(?= hiv)|plw?hiv|plwha?",
}
UNITS = {
    "percent": r"%|percent(?:ages?)?|pct|per 100(?! ?\d)|coverage|share",
    "proportion": r"proportions?|fractions?",
    "number": r"#|numbers?|counts?",
}
BOUNDS = {"lower": r"low(?:er)?|cilow", "upper": r"high(?:er)?|upper|cihigh"}
SEXES = {
    "both": r"both(?: sexes)?|btsx|sex (?:total|all)",
    "female": r"wom[ae]n|females?|girls|fmle|femmes",
    "male": r"m[ae]n|males?|boys|mle|hommes",
}
AGE_WORDS = {
    "young people": r"young|youths?|jeunes",
    "adolescents": r"adolescents?",
    "children": r"child(?:ren)?|pa?ediatric|enfants",
    "adults": r"adulte?s?",
}

# Words that change nothing. Any word that is in none of these lists makes an indicator unknown.
FILLER = frozenset(
    """
    a all among an and are as at by for from in is of on or our the to who with my de des du chez les la le ans et
    age aged ages old year years sex gender people peple persons population general total overall national
    infected receiving receive received currently therapy treatment living
    estimate estimates estimated est central mid median point value values reported modelled modeled
    bound bounds uncertainty confidence interval intervals ci limit plausibility ui range
    aids aidsinfo unaids gho owid ihme dhs spectrum round present
    country countries region regions regional area areas world trend trends time series annual yearly end
    data dataset table sheet indicator indicators download downloaded export exported file report title results
    note notes untitled spreadsheet book group version copy final latest updated csv xlsx
    """.split()  # noqa: SIM905
)

# The lists below catch what matters in text that may hold any words, such as a file's name.
KEY_POPULATIONS = (
    r"(?:(?:fe)?male )?sex ?work\w*|[fm]sws?|men who have sex with men|msm|gay|(?:people who )?inject\w*|pwids?|idus?|"
    r"drug users?|prison\w*|inmates?|transgender\w*|key pop\w*|migrants?|refugees?|truck(?:ers| drivers?)|"
    r"fisher(?:men|folk)|miners|mine ?workers?|military|soldiers|blood donors?|(?:tb|sti|tuberculosis) patients?|"
    r"couples|(?:un)?circumcised"
)
MOTHERS = r"pregnan\w*|[pe]?mtct|mothers?|maternal|antenatal|anc|breastfeeding|vertical transmission|infants?"
PARTS_OF_A_COUNTRY = r"urban|rural|provinc\w*|districts?|county|counties|subnational"
OTHER_CONDITIONS = (
    r"tb|tubercul\w*|syphilis|hepatitis|hbv|hcv|hsv|hpv|herpes|stis?|gonorr\w*|chlamydia|malaria|cancer|"
    r"contracept\w*|smok\w*|tobacco|ana?emia|obes\w*|overweight|underweight|stunting|wasting|diabetes|hypertension|"
    r"undernourish\w*|violence|circumcision|condoms?|resistance"
)
OTHER_MEASURES = (
    r"deaths?|dying|mortality|incidence|new(?:ly)? (?:hiv )?(?:infect\w*|cases|diagnos\w*)|suppres?s\w*|viral|vls?|"
    r"know\w*|aware\w*|status|diagnos\w*|testing|tested|tests|positivity|needing|need|eligible|orphan\w*|prep|"
    r"prophylaxis|stigma|discriminat\w*|expenditure|spending|averted|retention|retained|initiat\w*|gap|unmet"
)
