"""Where other people's files are. They cannot be redistributed, so the tests that read them skip without them.

The folder that HIVJAX_DATASETS names holds:

- pjnz/: Botswana2018.PJNZ, Botswana2019.PJNZ and Malawi2024.PJNZ, from the test data of mrc-ide's eppasm, specio and
  naomi (where the last is demo_mwi2024_v6.36.PJNZ).
- exports/: the downloads that inputs/test_real_files.py names, from DHS, Naomi, UNAIDS, AIDSinfo, WHO and the World
  Bank.
- tidy/: such files, read without hivjax. They are COUNTRY_prevalence.csv for botswana, malawi, south_africa and zambia,
  and COUNTRY_art.csv for the first two.
- optima/: concentrated.xlsx and generalized.xlsx, which are Optima 2.11's examples.
"""

import os
from pathlib import Path

DATASETS = Path(os.environ.get("HIVJAX_DATASETS") or Path(__file__).parents[2] / "shared" / "datasets")
